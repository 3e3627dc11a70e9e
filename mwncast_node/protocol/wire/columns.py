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
    SealedFrame,
    SymbolFrame,
    pack,
    pack_sealed,
    parse_one,
)
from mwncast_node.protocol.wire.limits import MAX_NUMBER
from mwncast_node.protocol.wire.records import columns, uniform
from mwncast_node.protocol.wire.symbols import SymbolBatch

MIN_RUN = 4
"""Fewer frames than this are quicker one by one."""

# `struct` layouts in which constant and varying fields alternate. Each constant field holds the msgpack
# marker of the number after it, and any fields before that which are equal in every frame of a run.
_SYMBOL = "14sQ cQ cH cI 3s{}s"
_SEALED = "22sQ 3s{}s"


class Ciphertexts(NamedTuple):
    """Sealed frames from one sender."""

    transfer: int
    salt: bytes
    counters: Sequence[int]
    ciphertexts: Sequence[bytes]


def write_symbols(batch: SymbolBatch) -> list[bytes]:
    """The datagrams of symbols whose coefficients are seeds."""
    model = next(iter(batch.frames()))
    return _alike(pack(model), _SYMBOL.format(len(model.payload)), batch.columns())


def write_sealed(sealed: Ciphertexts) -> list[bytes]:
    """The datagrams of ciphertexts that are equal in size."""
    model = pack_sealed(sealed.transfer, sealed.salt, sealed.counters[0], sealed.ciphertexts[0])
    return _alike(model, _SEALED.format(len(sealed.ciphertexts[0])), (sealed.counters, sealed.ciphertexts))


def _alike(model: bytes, layout: str, varying: Sequence[Sequence[Any]]) -> list[bytes]:
    """Copies of the model, with these values in the layout's varying fields."""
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
    if len(run) == 1 and run[0].count < MIN_RUN:
        return None
    return parse_one(run[0].data[: run[0].size])


def _varying(run: Sequence[DatagramBatch], written: bytes, layout: str) -> list[list[Any]] | None:
    """The varying fields, if the run opens with `written` and the constant fields never differ."""
    if written != bytes(run[0].data[: run[0].size]):
        return None
    fields = columns(layout, (each.data for each in run))
    return fields[1::2] if all(uniform(column, column[0]) for column in fields[::2]) else None
