"""What a node does with the symbols of one transfer: check, count, put in order, decode and recode."""

from collections import Counter
from collections.abc import Callable, Iterator

from mwncast_node.protocol.dataplane.decoder import SymbolDecoder
from mwncast_node.protocol.dataplane.jitter import JitterBuffer
from mwncast_node.protocol.dataplane.lag import RelayLag
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.dataplane.recoder import Recoder
from mwncast_node.protocol.dataplane.reorder import ReorderDetector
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
        self.reorder = ReorderDetector()
        self.links = LinkStats(schedule, self.reorder, announce.slot)
        self.lag = RelayLag()
        self.batch_at = now
        """When anything of this transfer last arrived."""
        self.arrival = Arrival()
        """What the socket said of it."""
        self.symbols = 0
        """How many have arrived."""
        self.started_at: float | None = None
        self.first_slot = 0
        """When the first symbol arrived, and in which slot."""
        self.symbol_at = -NEVER
        """When the symbol with the highest slot was taken in."""
        self.socket_delay = self.jitter_delay = 0.0
        """Seconds for which that symbol had waited in the socket, and in the jitter buffer."""
        self._node = node
        self._announce = announce
        self._schedule = schedule
        self._decoder = decoder
        self._recoder = recoder
        self._drops = drops
        self._jitter = JitterBuffer()
        self._enabled = False
        self._mesh: Callable[[SymbolBatch, Arrival, float], bool] | None = None

    def enable(self) -> None:
        """Until this is called, symbols are dropped."""
        self._enabled = True

    def divert(self, mesh: Callable[[SymbolBatch, Arrival, float], bool]) -> None:
        """In a mesh, this takes the symbols, and says whether they were of use."""
        self._mesh = mesh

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
        self.batch_at, self.arrival = now, arrival
        self.links.begin_batch(channel, arrival.overrun)

    def on_symbols(self, symbols: SymbolBatch, now: float) -> None:
        if symbols.sender == self._node:
            return
        if self._mesh:
            if self._mesh(symbols, self.arrival, now):
                self._note_start(symbols, now)
                self.symbols, self.symbol_at = self.symbols + len(symbols), now
            return
        if not self._enabled:
            self._drops["unwelcomed"] += len(symbols)
            return
        if not (symbols := self._plausible(symbols)):
            return
        self.symbols += len(symbols)
        flow = symbols.sender, symbols.channel
        self.reorder.observe(flow, symbols.slots, now)
        if self._schedule.channels > 1:
            self.lag.on_symbols(symbols.sender, symbols.channel > 0, symbols.slots[-1], now)
        # Counted on arrival, so that an overrun is still news when the gap that it explains is seen.
        self.links.on_symbols(symbols.channel, symbols.slots, self.reorder.settled(flow, now))
        buffered = self._sending and symbols.channel == 0
        self.jitter_delay = self.reorder.delay(now) if buffered else 0.0
        if not (buffered and self._jitter.hold_symbols(symbols, self.jitter_delay, now)):
            self._decode(symbols, now)

    def hold_back(self, frame: ControlFrame, now: float) -> bool:
        """Keep an announcement from overtaking the symbols in the jitter buffer. Says whether it was kept."""
        return self._jitter.hold_announcement(frame, self.jitter_delay, now)

    def release(self, now: float) -> Iterator[ControlFrame]:
        """Decode what the jitter buffer has held for long enough, pausing at each announcement."""
        for each in in_batches(self._jitter.release(now)):
            if isinstance(each, SymbolBatch):
                self._decode(each, now)
            else:
                yield each

    @property
    def _sending(self) -> bool:
        return self._recoder is not None and self._schedule.sends

    def _note_start(self, symbols: SymbolBatch, now: float) -> None:
        if self.started_at is None:
            self.started_at, self.first_slot = now, symbols.slots[0]

    def _decode(self, symbols: SymbolBatch, now: float) -> None:
        self._note_start(symbols, now)
        before = self._decoder.slot
        (self._recoder or self._decoder).add(symbols)
        if self._decoder.slot > before:
            self.symbol_at, self.socket_delay = now, self.arrival.waited

    def _plausible(self, symbols: SymbolBatch) -> SymbolBatch:
        """Leave out frames that no source could have sent, so that one cannot drag the decoder far ahead."""
        announced = self._announce
        # At most one packet enters the window in a slot.
        kept = symbols.plausible(
            announced.slot + MAX_SLOT_JUMP, announced.head, announced.head - announced.slot
        )
        if len(kept) < len(symbols):
            self._drops["implausible"] += len(symbols) - len(kept)
        return kept
