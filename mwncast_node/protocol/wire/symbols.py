"""Symbols as nodes handle them: many at a time, a column for each field."""

from collections.abc import Iterable, Sequence
from itertools import compress, groupby, repeat
from operator import attrgetter
from typing import Any

from msgspec import Struct

from mwncast_node.coding.symbol import Symbol
from mwncast_node.protocol.wire.frames import ControlFrame, Frame, SymbolFrame

_FIELDS = attrgetter("slot", "first", "count", "coefficients", "payload")


class SymbolBatch(Struct, gc=False):
    """Stands for symbol frames from one sender on one channel, equal in size, all with seeds or none."""

    transfer: int
    sender: int
    channel: int
    slots: Sequence[int]
    firsts: Sequence[int]
    counts: Sequence[int]
    coefficients: Sequence[int | bytes]
    payloads: Sequence[bytes]

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, part: slice) -> "SymbolBatch":
        return SymbolBatch(self.transfer, self.sender, self.channel, *[each[part] for each in self.columns()])

    def only(self, wanted: Sequence[bool]) -> "SymbolBatch":
        kept = [list(compress(each, wanted)) for each in self.columns()]
        return SymbolBatch(self.transfer, self.sender, self.channel, *kept)

    def symbols(self) -> tuple[Symbol, ...]:
        return tuple(zip(self.firsts, self.counts, self.coefficients, self.payloads, strict=True))

    def frames(self) -> Iterable[SymbolFrame]:
        envelope = repeat(self.transfer), repeat(self.sender), repeat(self.channel)
        return map(SymbolFrame, *envelope, *self.columns())

    def columns(self) -> tuple[Sequence[Any], ...]:
        return self.slots, self.firsts, self.counts, self.coefficients, self.payloads


Parsed = Frame | SymbolBatch
"""A frame, or a batch that stands for several."""


def in_batches(parsed: Iterable[Parsed]) -> list[ControlFrame | SymbolBatch]:
    """The same frames, with each run of single symbols gathered into a batch."""
    gathered: list[Any] = []
    for kind, run in groupby(parsed, _kind):
        frames = list(run)
        gathered += [SymbolBatch(*kind[:3], *zip(*map(_FIELDS, frames), strict=True))] if kind else frames
    return gathered


def single_frames(parsed: Iterable[Parsed]) -> list[Frame]:
    frames: list[Frame] = []
    for each in parsed:
        if isinstance(each, SymbolBatch):
            frames += each.frames()
        else:
            frames.append(each)
    return frames


def _kind(frame: Parsed) -> tuple[Any, ...]:
    if type(frame) is not SymbolFrame:
        return ()
    return frame.transfer, frame.sender, frame.channel, len(frame.payload), type(frame.coefficients)
