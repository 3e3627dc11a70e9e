"""The quick way to write and read equal-sized frames, whose fields lie at fixed places.

Each writer gives what `frames.pack` would. Each reader gives what `frames.parse` would, or None, and then
`parse` must look at them one by one.
"""

from collections.abc import Sequence
from itertools import repeat
from struct import Struct
from typing import Any, NamedTuple

from mwncast_node.coding import MAX_WINDOW
from mwncast_node.protocol.wire.datagrams import DatagramBatch
from mwncast_node.protocol.wire.frames import (
    MAX_NUMBER,
    SealedFrame,
    SymbolFrame,
    pack,
    pack_sealed,
    parse_one,
)
from mwncast_node.protocol.wire.records import columns, uniform
from mwncast_node.protocol.wire.symbols import SymbolBatch

LEAST = 4
"""Fewer frames than this are quicker one by one."""

# Each number follows a string of bytes that is the same in all: its msgpack marker, and what leads up.
_SYMBOL = "14sQ cQ cH cI 3s{}s"
_SEALED = "22sQ 3s{}s"


class Ciphertexts(NamedTuple):
    """Sealed frames from one sender."""

    transfer: int
    salt: bytes
    counters: Sequence[int]
    boxes: Sequence[bytes]


def write_symbols(volley: SymbolBatch) -> list[bytes]:
    """Symbols with seeds."""
    model = next(iter(volley.frames()))
    return _alike(pack(model), _SYMBOL.format(len(model.payload)), volley.columns())


def write_sealed(sealed: Ciphertexts) -> list[bytes]:
    """Ciphertexts of one size."""
    model = pack_sealed(sealed.transfer, sealed.salt, sealed.counters[0], sealed.boxes[0])
    return _alike(model, _SEALED.format(len(sealed.boxes[0])), (sealed.counters, sealed.boxes))


def _alike(model: bytes, layout: str, varying: Sequence[Sequence[Any]]) -> list[bytes]:
    """Copies of the model, with these values in the layout's odd fields."""
    record = Struct(">" + layout)
    fields: list[Any] = list(map(repeat, record.unpack(model)))
    fields[1::2] = varying
    return list(map(record.pack, *fields))


def read_symbols(run: Sequence[DatagramBatch]) -> SymbolBatch | None:
    """Symbols with seeds, from one sender."""
    model = _first(run)
    if not (isinstance(model, SymbolFrame) and isinstance(model.coefficients, int)):
        return None
    fields = _varying(run, pack(model), _SYMBOL.format(len(model.payload)))
    if fields is None:
        return None
    slots, firsts, counts, seeds, payloads = fields
    widths = set(counts)
    if max(max(slots), max(firsts)) > MAX_NUMBER or min(widths) < 1 or max(widths) > MAX_WINDOW:
        return None
    return SymbolBatch(model.transfer, model.sender, model.channel, slots, firsts, counts, seeds, payloads)


def read_sealed(run: Sequence[DatagramBatch]) -> Ciphertexts | None:
    model = _first(run)
    if not isinstance(model, SealedFrame):
        return None
    written = pack_sealed(model.transfer, model.salt, model.counter, model.box)
    fields = _varying(run, written, _SEALED.format(len(model.box)))
    if fields is None or max(fields[0]) > MAX_NUMBER:
        return None
    return Ciphertexts(model.transfer, model.salt, *fields)


def _first(run: Sequence[DatagramBatch]) -> object:
    if len(run) == 1 and run[0].count < LEAST:
        return None
    return parse_one(run[0].data[: run[0].size])


def _varying(run: Sequence[DatagramBatch], written: bytes, layout: str) -> list[list[Any]] | None:
    """The layout's odd fields, if the run opens with `written` and none of its even fields differs."""
    if written != bytes(run[0].data[: run[0].size]):
        return None
    fields = columns(layout, (each.data for each in run))
    return fields[1::2] if all(uniform(column, column[0]) for column in fields[::2]) else None
