"""One transfer's decoder, which outlasts changes of packet size: symbols in, packets out."""

from collections import Counter
from collections.abc import Callable
from typing import Protocol

from mwncast_node.coding import MAX_WINDOW, Decoder, Row
from mwncast_node.protocol.dataplane.batches import StepLog, decode_symbols
from mwncast_node.protocol.dataplane.trace import Trace
from mwncast_node.protocol.wire.packets import Piece, take_data
from mwncast_node.protocol.wire.symbols import SymbolBatch, highest

SALVAGE_LAG = 8
"""Packets by which giving up trails an open window, so that later rows can vouch for those that are kept."""


Feed = Callable[[Decoder, SymbolBatch, StepLog | None], None]
"""What gives symbols to the codec."""


class PacketSink(Protocol):
    """Where decoded packets go."""

    eager: bool
    """Whether it wants packets as soon as they decode, rather than in order."""
    salvages: bool
    """Whether it has a use for the rows that are given up."""

    def put(self, number: int, packets: bytes, size: int) -> None:
        """Take a run of packets, the first of which has this number."""

    def put_data(self, pieces: list[Piece]) -> None:
        """Take what packets carry, in place of them. This is never asked of an eager sink."""

    def keep(self, rows: list[Row], before: int, size: int) -> None:
        """Take the decoder's rows, of which those that start below `before` are about to be given up."""


class SymbolDecoder:
    def __init__(self, floor: int, drops: Counter[str], trace: Trace | None) -> None:
        self.trace = trace
        self.slot = 0
        """The latest slot from which a symbol was heard."""
        self.size = 0
        """Bytes in a packet, or 0 before the first symbol."""
        self._sink: PacketSink | None = None
        self._tap: Callable[[int, bytes], None] | None = None
        self.codec: Decoder | None = None
        self._drops = drops
        self._floor = floor
        self._speed = 1.0
        self._earlier = (0, 0)
        """The counts of the codecs for earlier packet sizes."""

    def deliver_to(self, sink: PacketSink) -> None:
        """With no sink, as at a relay that keeps no copy, decoded packets are thrown away."""
        self._sink = sink

    def restart(self, size: int, floor: int, tap: Callable[[int, bytes], None] | None) -> None:
        """Give up all below `floor`, where packets of this size begin. `tap` gets them as the sink does."""
        self._tap = None
        self._replace_codec(size, floor, max(self.front, floor))
        self._tap = tap

    def skip_to(self, floor: int) -> None:
        """As `give_up`, for packets that nobody is still sending."""
        if self.codec:
            self._abandon(self.codec, floor)

    def set_speed(self, speed: float) -> None:
        """The window's speed, by which the trace dates packets."""
        self._speed = speed or 1.0

    @property
    def front(self) -> int:
        """Every packet below this has been handed over or is lost."""
        return self.codec.front if self.codec else self._floor

    @property
    def head(self) -> int:
        return self.codec.head if self.codec else self._floor

    @property
    def counts(self) -> tuple[int, int]:
        """Packets decoded, and packets lost."""
        decoded, lost = (self.codec.decoded, self.codec.lost) if self.codec else (0, 0)
        return self._earlier[0] + decoded, self._earlier[1] + lost

    def add(self, symbols: SymbolBatch, feed: Feed = decode_symbols) -> None:
        if symbols and symbols.size != self.size:
            symbols = self._resize(symbols)
        if not (symbols and self.codec):
            return
        self.slot = max(self.slot, highest(symbols.slots))
        if self.trace:
            self._add_traced(self.codec, self.trace, symbols, feed)
        else:
            feed(self.codec, symbols, None)

    def lacking(self, end: int) -> int:
        """How many more independent symbols over the packets from the front to `end` will decode them all."""
        return self.codec.lacking(end) if self.codec else max(0, end - self._floor)

    def give_up(self, floor: int) -> None:
        self._floor = floor
        if self.codec:
            lagging = self._sink and self._sink.salvages and floor < self.codec.head
            self._abandon(self.codec, floor - SALVAGE_LAG if lagging else floor)

    def drain(self) -> None:
        """Hand the decoded packets to the sink."""
        if self.codec is None:
            return
        eager = bool(self._sink and self._sink.eager)
        if self._sink and not (eager or self._tap or self.trace):
            if pieces := take_data(self.codec, self.size):
                self._sink.put_data(pieces)
            return
        for number, packets in self.codec.take(eager):
            if self.trace:
                self.trace.on_released(number, len(packets) // self.size, self._speed)
            if self._sink:
                self._sink.put(number, packets, self.size)
            if self._tap:
                self._tap(number, packets)

    def _abandon(self, codec: Decoder, before: int) -> None:
        if self._sink and self._sink.salvages and (unseen := codec.unseen(before)):
            self._sink.keep(codec.rows(unseen[-1] + MAX_WINDOW), unseen[-1], self.size)
        codec.give_up(before)

    def _add_traced(self, codec: Decoder, trace: Trace, symbols: SymbolBatch, feed: Feed) -> None:
        """The front does not show when a packet beyond it decodes, so an eager sink's go one by one."""
        step = 1 if self._sink and self._sink.eager else len(symbols)
        for at in range(0, len(symbols), step):
            log = StepLog()
            feed(codec, symbols.part(at, at + step), log)
            trace.on_symbols(log)
            self.drain()

    def _resize(self, symbols: SymbolBatch) -> SymbolBatch:
        """Change to these symbols' size at the first that is the latest yet, and return it and the rest.

        The source changes the packet size only with its window closed, so nothing more is to come.
        """
        late = next((at for at, slot in enumerate(symbols.slots) if slot > self.slot), len(symbols))
        if late:
            self._drops["wrong_size"] += late
        if opening := symbols.part(late, late + 1):
            first, _ = opening.span
            self._replace_codec(symbols.size, first, first - MAX_WINDOW)
        return symbols.part(late, len(symbols))

    def _replace_codec(self, size: int, before: int, start: int) -> None:
        if self.codec:
            self._abandon(self.codec, min(self.codec.head, before))
            self.drain()
        start, self._earlier = max(self.front, start), self.counts
        self.size = size
        self.codec = Decoder(size, start=start)
