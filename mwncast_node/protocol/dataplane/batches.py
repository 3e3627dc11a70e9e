"""The work on each symbol of a batch, at the source, at a receiver and at a relay.

These are the plain statements, a frame at a time. The C core does the same in one call each, on the datagrams
where they lie, and without the GIL. Between the socket and the store, an uncoded byte is then copied twice on
each side: into the codec, and out. A key adds a copy. So does a datagram that the kernel did not coalesce, a
mesh's relay, and `--trace`.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from struct import Struct
from typing import NamedTuple

from mwncast_node.coding import Decoder, Encoder, in_c
from mwncast_node.protocol.wire.frames import SymbolFrame, pack
from mwncast_node.protocol.wire.symbols import SymbolBatch, frames_of

TAIL_SYMBOLS = 12
"""This many coded symbols in a row are taken for a tail, after which the source's window closes."""

STEP = Struct("4q")
StepLog = bytearray
"""A STEP for each symbol: its slot and its window's end, then the decoder's backlog and front after it."""


class OwedSlots(NamedTuple):
    """The slots in which a relay has yet to send, in order."""

    slots: Sequence[int]
    channels: Sequence[int]
    seeds: bytes
    """Four bytes for each, the lowest first."""


class Mixing(NamedTuple):
    """Whose symbols a relay's are, and the bounds on their windows."""

    transfer: int
    node: int
    widest: int
    announced_floor: int


@in_c
def encode_symbols(
    encoder: Encoder,
    envelope: tuple[int, int, int],
    slots: Iterable[int],
    windows: Iterable[tuple[int, int]],
    seeds: Iterable[int],
) -> bytes:
    """Datagrams, back to back. `envelope` is their transfer, sender and channel. Seeds are cut to 32 bits."""
    datagrams = []
    for slot, (first, count), seed in zip(slots, windows, seeds, strict=True):
        order = first, count, seed & 0xFFFFFFFF
        (payload,) = encoder.encode([order])
        datagrams.append(pack(SymbolFrame(*envelope, slot, *order, payload)))
    return b"".join(datagrams)


@in_c
def decode_symbols(decoder: Decoder, symbols: SymbolBatch, log: StepLog | None) -> None:
    for frame in frames_of(symbols):
        _decode(decoder, frame, log)


@in_c
def relay_symbols(
    decoder: Decoder,
    symbols: SymbolBatch | None,
    log: StepLog | None,
    owed: OwedSlots,
    mixing: Mixing,
    window: tuple[int, int],
) -> tuple[list[bytes], tuple[int, int]]:
    """Decode the source's symbols, and before each recode for the owed slots up to its own.

    `window` is where the source's symbols last showed its window to begin, and how many in a row were coded.
    Returns a datagram for each owed slot, empty if there was nothing to mix, and the new `window`.
    """
    floor, coded_in_a_row = window
    seeds = (int.from_bytes(owed.seeds[at : at + 4], "little") for at in range(0, len(owed.seeds), 4))
    waiting, datagrams = deque(zip(owed.slots, owed.channels, seeds, strict=True)), []

    def recode(slot: int, channel: int, seed: int) -> None:
        # A damaged packet spoils each one mixed with it, so never reach back past the source's floor.
        width = max(1, min(mixing.widest, decoder.head - max(floor, mixing.announced_floor)))
        mix = decoder.recode(width, seed)
        datagrams.append(pack(SymbolFrame(mixing.transfer, mixing.node, channel, slot, *mix)) if mix else b"")

    for frame in frames_of(symbols) if symbols else ():
        while waiting and waiting[0][0] <= frame.slot:
            recode(*waiting.popleft())
        # A symbol of one packet opens a new window if it follows a tail. Otherwise it is systematic, and says
        # nothing of where the window begins.
        if frame.count > 1 or coded_in_a_row >= TAIL_SYMBOLS:
            floor = frame.first
        coded_in_a_row = min(coded_in_a_row + 1, TAIL_SYMBOLS) if frame.count > 1 else 0
        _decode(decoder, frame, log)
    while waiting:
        recode(*waiting.popleft())
    return datagrams, (floor, coded_in_a_row)


def _decode(decoder: Decoder, frame: SymbolFrame, log: StepLog | None) -> None:
    decoder.add([(frame.first, frame.count, frame.coefficients, frame.payload)])
    if log is not None:
        log += STEP.pack(frame.slot, frame.first + frame.count, decoder.backlog, decoder.front)
