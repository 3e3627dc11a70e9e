"""A receiver's data path: symbol frames in, decoded packets out to the assembly."""

from collections import Counter
from operator import add, sub

from mwncast_node.coding import MAX_WINDOW, Decoder
from mwncast_node.protocol.dataplane.link_stats import MAX_SLOT_JUMP
from mwncast_node.protocol.dataplane.trace import Trace
from mwncast_node.protocol.receiver.reassembly import Reassembly
from mwncast_node.protocol.wire.frames import Announce, SymbolFrame
from mwncast_node.protocol.wire.symbols import SymbolBatch


class SymbolDecoder:
    def __init__(self, floor: int, drops: Counter[str], trace: Trace | None) -> None:
        self.assembly: Reassembly | None = None
        self.decoder: Decoder | None = None
        self.trace = trace
        self.slot = 0
        """The latest slot from which a symbol was heard."""
        self._drops = drops
        self._floor = floor
        self.size = 0
        self._speed = 1.0
        self._earlier = (0, 0)

    @property
    def front(self) -> int:
        """Every packet below this has been handed over or is lost."""
        return self.decoder.front if self.decoder else self._floor

    @property
    def head(self) -> int:
        return self.decoder.head if self.decoder else self._floor

    @property
    def counts(self) -> tuple[int, int]:
        """Packets decoded, and packets lost."""
        decoded, lost = (self.decoder.decoded, self.decoder.lost) if self.decoder else (0, 0)
        return self._earlier[0] + decoded, self._earlier[1] + lost

    def sound(self, volley: SymbolBatch, announced: Announce) -> SymbolBatch:
        """Leave out frames that no source could have sent, so that one cannot drag the decoder far ahead."""
        self._speed = announced.speed_ppm / 1e6 or 1.0
        slots, head = volley.slots, announced.head
        # At most one packet enters the window in a slot.
        furthest, lead = announced.slot + MAX_SLOT_JUMP, head - announced.slot
        ends = list(map(add, volley.firsts, volley.counts))
        seeded = isinstance(volley.coefficients[0], int)
        if seeded and max(slots) <= furthest and max(map(sub, ends, slots)) <= lead:
            return volley
        wanted = [
            slot <= furthest
            and (end <= head or end <= slot + lead)
            and (isinstance(mix, int) or len(mix) == count)
            for slot, end, count, mix in zip(slots, ends, volley.counts, volley.coefficients, strict=True)
        ]
        if all(wanted):
            return volley
        self._drops["implausible"] += wanted.count(False)
        return volley.only(wanted)

    def add(self, volley: SymbolBatch) -> None:
        if not volley:
            return
        if self.decoder and len(volley.payloads[0]) == self.size and not self.trace:
            self.decoder.add(volley.symbols())
            self.slot = max(self.slot, volley.slots[-1])
            return
        for frame in volley.frames():
            self._add_one(frame)

    def give_up(self, floor: int) -> None:
        self._floor = floor
        if self.decoder:
            self.decoder.give_up(floor)

    def drain(self) -> None:
        if self.decoder is None:
            return
        for number, packets in self.decoder.take(bool(self.assembly and self.assembly.eager)):
            if self.trace:
                self.trace.released(number, len(packets) // self.size, self._speed)
            if self.assembly:
                self.assembly.put(number, packets, self.size)

    def _add_one(self, frame: SymbolFrame) -> None:
        if len(frame.payload) != self.size and frame.slot > self.slot:
            self._resize(frame)
        if self.decoder is None or len(frame.payload) != self.size:
            self._drops["wrong_size"] += 1
            return
        self.slot = max(self.slot, frame.slot)
        self.decoder.add([(frame.first, frame.count, frame.coefficients, frame.payload)])
        if self.trace:
            self.trace.heard(frame.slot, frame.first + frame.count, self.decoder.backlog)
            self.drain()

    def _resize(self, frame: SymbolFrame) -> None:
        """The source changes the packet size only with its window closed, so nothing more is to come."""
        if self.decoder:
            self.decoder.give_up(min(self.decoder.head, frame.first))
            self.drain()
        start, self._earlier = max(self.front, frame.first - MAX_WINDOW), self.counts
        self.size = len(frame.payload)
        self.decoder = Decoder(self.size, start=start)
