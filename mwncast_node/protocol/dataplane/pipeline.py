"""What a node does with the symbols of one transfer: put them in order, check, count, decode and recode."""

from collections import Counter
from collections.abc import Iterator
from operator import add, sub

from mwncast_node.protocol.dataplane.decoder import SymbolDecoder
from mwncast_node.protocol.dataplane.jitter import JitterBuffer
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.dataplane.recoder import Recoder
from mwncast_node.protocol.params import NEVER
from mwncast_node.protocol.wire.datagrams import Arrival
from mwncast_node.protocol.wire.frames import Announce, ControlFrame
from mwncast_node.protocol.wire.limits import MAX_SLOT_JUMP
from mwncast_node.protocol.wire.schedule import LocalSchedule
from mwncast_node.protocol.wire.symbols import SymbolBatch, in_batches


class SymbolPipeline:
    """`node` is this node's id, whose own symbols come back over multicast. A relay has a `recoder`."""

    def __init__(
        self,
        node: int,
        announce: Announce,
        schedule: LocalSchedule,
        decoder: SymbolDecoder,
        recoder: Recoder | None,
        drops: Counter[str],
        now: float,
    ) -> None:
        self.links = LinkStats(schedule, announce.slot)
        self.batch_at = now
        """When anything of this transfer last arrived."""
        self.started_at: float | None = None
        self.first_slot = 0
        """When the first symbol arrived, and in which slot."""
        self.symbol_at = -NEVER
        """When the symbol with the highest slot was taken in."""
        self.socket_delay = self.jitter_delay = 0.0
        """Seconds for which that symbol had waited in the socket, and in the jitter buffer."""
        self.reordered = False
        """The source's symbols have been seen out of order."""
        self._node = node
        self._announce = announce
        self._schedule = schedule
        self._decoder = decoder
        self._recoder = recoder
        self._drops = drops
        self._jitter = JitterBuffer()
        self._enabled = False
        self._waited = 0.0
        self._top = 0

    def enable(self) -> None:
        """Until this is called, symbols are dropped."""
        self._enabled = True

    def follow(self, announce: Announce) -> None:
        """Take the bounds on what the source can have sent from its latest announcement."""
        self._announce = announce
        self._decoder.set_speed(announce.speed_ppm / 1e6)
        if self._recoder:
            self._recoder.follow(announce)

    @property
    def release_at(self) -> float:
        return self._jitter.deadline

    def begin_batch(self, channel: int, arrival: Arrival, now: float) -> None:
        self.batch_at, self._waited = now, arrival.waited
        self.links.begin_batch(channel, arrival.overrun)

    def on_symbols(self, symbols: SymbolBatch, now: float) -> None:
        held = self._sending and self._jitter.hold_symbols(symbols, now)
        self.jitter_delay = self._jitter.delay(now) if self._sending else 0.0
        if not held:
            self._take_in(symbols, now)

    def hold_back(self, frame: ControlFrame, now: float) -> bool:
        """Keep an announcement from overtaking the symbols in the jitter buffer. Says whether it was kept."""
        self.jitter_delay = self._jitter.delay(now) if self._sending else 0.0
        return self._sending and self._jitter.hold_announcement(frame, now)

    def release(self, now: float) -> Iterator[ControlFrame]:
        """Take in what the jitter buffer has held for long enough, pausing at each announcement."""
        if frames := self._jitter.release(now):
            self.begin_batch(0, Arrival(), now)
        for each in in_batches(frames):
            if isinstance(each, SymbolBatch):
                self._take_in(each, now)
            else:
                yield each

    @property
    def _sending(self) -> bool:
        return self._recoder is not None and self._schedule.sends

    def _take_in(self, symbols: SymbolBatch, now: float) -> None:
        if symbols.sender == self._node:
            return
        if not self._enabled:
            self._drops["unwelcomed"] += len(symbols)
            return
        symbols = self._plausible(symbols)
        if not symbols:
            return
        channel, slots = symbols.channel, list(symbols.slots)
        in_order = True
        if channel == 0:
            in_order, self._top = slots[0] > self._top and slots == sorted(slots), slots[-1]
            self.reordered |= not in_order
        if self.started_at is None:
            self.started_at, self.first_slot = now, slots[0]
            self.links.expect(self._announce.slot_rate)
        self.links.on_symbols(channel, slots, in_order)
        before = self._decoder.slot
        (self._recoder or self._decoder).add(symbols)
        if self._decoder.slot > before:
            self.symbol_at, self.socket_delay = now, self._waited

    def _plausible(self, symbols: SymbolBatch) -> SymbolBatch:
        """Leave out frames that no source could have sent, so that one cannot drag the decoder far ahead."""
        slots, announced = symbols.slots, self._announce
        # At most one packet enters the window in a slot.
        furthest, lead = announced.slot + MAX_SLOT_JUMP, announced.head - announced.slot
        ends = list(map(add, symbols.firsts, symbols.counts))
        seeded = isinstance(symbols.coefficients[0], int)
        if seeded and max(slots) <= furthest and max(map(sub, ends, slots)) <= lead:
            return symbols
        wanted = [
            slot <= furthest
            and (end <= announced.head or end <= slot + lead)
            and (isinstance(coefficients, int) or len(coefficients) == count)
            for slot, end, count, coefficients in zip(
                slots, ends, symbols.counts, symbols.coefficients, strict=True
            )
        ]
        if all(wanted):
            return symbols
        self._drops["implausible"] += wanted.count(False)
        return symbols.only(wanted)
