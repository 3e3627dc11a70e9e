"""A node's part in a mesh: follow the neighbours' beacons, decode, ask for top-ups, and pass packets on."""

from collections import Counter
from random import Random

from msgspec.structs import replace

from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.mesh.neighbours import MeshNeighbour
from mwncast_node.protocol.mesh.routing import Router
from mwncast_node.protocol.mesh.station import MeshStation
from mwncast_node.protocol.mesh.strain import StrainGauge
from mwncast_node.protocol.mesh.transmitter import WORD
from mwncast_node.protocol.mesh.window import RING_PACKETS
from mwncast_node.protocol.receiver.fetching import Fetcher
from mwncast_node.protocol.receiver.mesh_reports import MeshReporter, MeshSessionView
from mwncast_node.protocol.receiver.reassembly import FileReassembly
from mwncast_node.protocol.receiver.states import SessionState
from mwncast_node.protocol.storage import LendingStore
from mwncast_node.protocol.wire.datagrams import Arrival
from mwncast_node.protocol.wire.frames import (
    NOBODY,
    Announce,
    Beacon,
    Bundle,
    ControlFrame,
    Holding,
    MeshPart,
    Phase,
    Probing,
    Report,
    Request,
    Sounding,
    Subtree,
)
from mwncast_node.protocol.wire.limits import BLOCK
from mwncast_node.protocol.wire.mesh_schedule import MeshSchedule
from mwncast_node.protocol.wire.packets import HEADER_SIZE
from mwncast_node.protocol.wire.parts import PartCollector, join_plan
from mwncast_node.protocol.wire.symbols import SymbolBatch

MAX_LEAD = 3 * RING_PACKETS
"""How far past the node's front, or the announced head, a symbol may reach."""
PROGRESS_STEP = 256
"""Packets after which a node tells its helper, which would otherwise stop for lack of room."""
HELD_STEP = 1 << 20
LONG_WAIT = 0.1
"""Seconds in a socket, which show that this host is too slow for the rate."""
CEILING_DROP = 0.95


class MeshNode:
    def __init__(
        self,
        session: MeshSessionView,
        announce: Announce,
        tx: Tx,
        random: Random,
        drops: Counter[str],
        now: float,
    ) -> None:
        self._session = session
        self._drops = drops
        self._random = random
        self.station = station = MeshStation(session.builder, tx, announce, random, now)
        self._router = Router(station.node, station.neighbours)
        self._fetcher = Fetcher(station, session.decoder)
        self._reporter = MeshReporter(session, station, random)
        self._strain = StrainGauge()
        self._parts = PartCollector()
        self._latest = announce, 0
        """The newest announcement and its news. Without feedback, the end is not followed at once."""
        self._followed_at = self._transmit_at = now
        self._source_alive_until = now + station.timeouts.first_vouching
        self._ended_at = params.NEVER
        self._layout = (-1, 0)
        """The packet at which the present size began, and that size."""
        self._probe_round = announce.probe_round
        self._told = Holding(), Request(), Subtree()
        """What the latest beacon said."""
        self._asked_at = -params.NEVER
        self._follow(announce, 0, now)
        if announce.probing is not Probing.NEVER:
            station.sound(now)

    @property
    def relayed(self) -> int:
        return self.station.transmitter.symbols

    def passing_on_end(self, now: float) -> bool:
        station = self.station
        return (
            now - self._ended_at < station.timeouts.mesh_end
            and self._speaks
            and bool(station.repeating or station.lagging())
        )

    def deadline(self) -> float:
        return min(self.station.review_at, self._transmit_at)

    def tuned(self, slot: int) -> int | None:
        helper = self._fetcher.helper if self._fetcher.unplanned else None
        return self.station.role.tuned(slot, helper.keys if helper else ())

    # What arrives.

    def on_control(self, frame: ControlFrame, now: float) -> None:
        station, body = self.station, frame.body
        if isinstance(body, Report):
            self._reporter.on_plain_report(body, now)
        if not isinstance(body, Beacon | Sounding | MeshPart | Bundle):
            return
        sender = station.neighbours.on_control(frame, now)
        if isinstance(body, Beacon):
            self._on_beacon(sender, body, now)
        elif isinstance(body, Sounding):
            sender.on_serials(1, body.serial)
            self._session.datagram_limit.on_full_frame()
            self._strain.on_sounding(sender.node, body.serial, now)
        elif isinstance(body, MeshPart):
            self._on_part(body, now)
        elif self._relays and station.on_bundle(sender, body, now):
            self._reporter.pass_on(body.records)

    def on_symbols(self, symbols: SymbolBatch, arrival: Arrival, now: float) -> bool:
        """Returns whether they went to the decoder."""
        station, decoder, seed = self.station, self._session.decoder, symbols.seed
        start, end = symbols.span
        if seed is None or end > max(decoder.front, station.announce.head) + MAX_LEAD:
            self._drops["implausible"] += len(symbols)
            return False
        if symbols.size != decoder.size or start < self._layout[0]:
            self._drops["wrong_size"] += len(symbols)
            return False
        sender = station.on_symbols(symbols, seed, not arrival.overrun, now)
        self._session.datagram_limit.on_full_frame()
        if arrival.overrun or arrival.waited > LONG_WAIT:
            self._strain.on_overload(station.clock.rate, now)
        sender.front, sender.head = max(sender.front, end), max(sender.head, end)
        if sender is self._fetcher.helper:
            station.clock.on_frame(symbols.slots[-1] + 1, now)
            if not station.role.separate:
                self._strain.on_symbols(sender.node, len(symbols), sender.latest, symbols.slots[-1], now)
        if self._session.state is SessionState.UNVERIFIED or not self._fetcher.wanting:
            return False
        if not self._fetcher.backfill.on_symbols(sender, symbols):
            decoder.add(symbols)
        station.wake(now)
        return True

    def _on_beacon(self, sender: MeshNeighbour, beacon: Beacon, now: float) -> None:
        station, announce = self.station, beacon.announce
        if announce and announce.offer != station.announce.offer:
            self._drops["implausible"] += 1
            return
        tried, limit = sender.tried, self._session.datagram_limit
        # The symbols before this beacon were of the size that was announced before it.
        fitting = not limit.exceeded_by(station.announce)
        stale = now - self._followed_at > params.STALE_ANNOUNCEMENT_TIMEOUT + 2 * station.interval
        from_via = sender.node == self._router.route.via
        known = self._latest[0].number
        if announce and (announce.number > known or (stale and from_via and announce.number < known)):
            self._latest, self._followed_at = (announce, beacon.news), now
            self._follow(announce, beacon.news, now)
            self._source_alive_until = now + station.timeouts.vouching
        station.on_beacon(sender, beacon, fitting, now)
        if announce:
            self._fetcher.on_mark(min(beacon.holding.mark, self._latest[0].head))
        if sender is self._fetcher.helper or (from_via and self._fetcher.helper is None):
            station.clock.on_frame(beacon.slot, now)
            self._strain.on_delay(now - beacon.clock_us / 1e6, station.clock.rate, now)
            station.wake(now)
        if sender is self._fetcher.helper and not limit.narrow_path:
            # A hop that passes beacons, and never a symbol, is too narrow for them.
            limit.on_missed(round(sender.tried - tried), station.announce, now)
            if limit.narrow_path:
                station.neighbours.count_afresh()
        for receipt in beacon.receipts:
            if receipt.node == station.node and from_via:
                self._reporter.on_receipt(receipt, now)
        if self._router.route.via == NOBODY:
            station.wake(now)

    def _on_part(self, part: MeshPart, now: float) -> None:
        if part.epoch > self.station.epoch and (parts := self._parts.add(part)):
            if schedule := join_plan(parts, MeshSchedule):
                self.station.adopt(part.epoch, schedule, parts, now)
                self._review_fetching(now)
            else:
                self._drops["malformed"] += 1

    def _follow(self, announce: Announce, news: int, now: float) -> None:
        station, session = self.station, self._session
        if announce.phase is Phase.ENDED and not announce.report_ms and not self._flushed(announce):
            # The end travels faster than the data, and nobody could ask for the rest.
            announce, news = replace(announce, phase=Phase.IDLE), station.news
        if news != station.news and station.node in announce.called:
            self._reporter.on_called()
        station.follow(announce, news, now)
        if announce.phase >= Phase.ENDED:
            self._ended_at = min(self._ended_at, now)
        if announce.probe_round != self._probe_round and not station.role.frames:
            station.sound(now, trains=1)
        self._probe_round = announce.probe_round
        if (announce.floor, announce.room) != self._layout and HEADER_SIZE < announce.room <= 1 << 14:
            self._layout = announce.floor, announce.room
            live = announce.offer.max_delay_ms and not session.decoder.size
            start = max(session.decoder.front, announce.head if live else announce.floor)
            session.decoder.restart(announce.room, start, station.on_decoded if session.can_relay else None)
            if session.can_relay:
                station.open_window(announce.room, start)
            self._fetcher.restart(start)
        session.on_mesh_announcement(announce, now)

    def _flushed(self, announce: Announce) -> bool:
        window = self.station.window
        sent = window is None or (window.caught_up and window.tail_from >= window.head) or not self._speaks
        return sent and (self._session.decoder.front >= announce.head or not self._fetcher.wanting)

    # What is due.

    @property
    def _relays(self) -> bool:
        """A relay that has failed is about to leave, so it passes on nothing but the end."""
        session = self._session
        leaving = session.state is SessionState.FAILED and not session.ended
        return session.can_relay and session.state is not SessionState.UNVERIFIED and not leaving

    @property
    def _speaks(self) -> bool:
        """Without feedback only the plan's senders say anything."""
        return bool(self.station.announce.report_ms or (self._relays and self.station.role.frames))

    def poll(self, now: float) -> None:
        """The session has just handed on what was decoded."""
        station = self.station
        if (window := station.window) and window.caught_up:
            window.ring.skip_hole(self._session.decoder.front)
        if now >= station.review_at:
            self._review(now)
        self._transmit_at = (
            station.transmit(now) if self._relays and not self._session.ended else params.NEVER
        )

    def _review_fetching(self, now: float) -> None:
        session = self._session
        reassembly = session.reassembly
        store = reassembly.store if isinstance(reassembly, FileReassembly) else None
        if self.station.window and not self.station.archive and isinstance(store, LendingStore):
            self.station.lend(store.read)
        self._fetcher.review(session.needs_data, self._relays, reassembly, self._router.route.via, now)

    def _review(self, now: float) -> None:
        station, fetcher, (latest, news) = self.station, self._fetcher, self._latest
        if latest.phase is not station.announce.phase and self._flushed(latest):
            self._follow(latest, news, now)
        moved = self._router.review()
        self._review_fetching(now)
        if not self._speaks:
            station.rest(False, now)
            return
        route, feedback = self._router.route, bool(latest.report_ms)
        self._strain.review(fetcher.helper, station.clock.rate, now)
        said = holding, request, subtree = fetcher.holding(), fetcher.request(now), self._subtree(now)
        asking = bool(request.lacking) and (
            request.end > self._told[1].end or now - self._asked_at >= station.retry + station.gating(now) / 2
        )
        urgent = moved or asking or self._has_news(*said) if feedback else latest.phase is Phase.GATHERING
        needed = [*station.neighbours.alive([route.via]), *fetcher.needed()] if feedback else []
        relay = self._relays and (now < self._source_alive_until or latest.phase >= Phase.ENDED)
        if station.speak(urgent, needed, route, holding, request, subtree, relay, now):
            self._told, self._asked_at = said, now if request.lacking else -params.NEVER
            if relay:
                station.greet_older_nodes(1, now)
        reporting = feedback and self._reporter.review(
            route.via, moved, fetcher.drained, fetcher.settled, now
        )
        station.rest(reporting or urgent or bool(request.lacking) or station.beacon_at == now, now)

    def _has_news(self, holding: Holding, request: Request, subtree: Subtree) -> bool:
        station, (held, asked, summed) = self.station, self._told
        pulled = not station.role.frames and station.dependants()
        at_mark = held.front < holding.mark <= holding.front or held.head < holding.mark <= holding.head
        ceiling = subtree.ceiling or WORD
        return (
            request.helper != asked.helper
            or bool(at_mark and (request.helper or station.dependants()))
            or holding.limit - held.limit >= PROGRESS_STEP
            or bool(pulled and holding.front - held.front >= BLOCK)
            or subtree.news > summed.news
            or subtree.held - summed.held >= HELD_STEP
            or ceiling < CEILING_DROP * min(summed.ceiling or WORD, station.clock.rate)
        )

    def _subtree(self, now: float) -> Subtree:
        station, session, ceiling = self.station, self._session, self._strain.ceiling(now)
        needy = session.state is SessionState.RECEIVING and session.reassembly is not None
        own = Subtree(
            station.news,
            session.reassembly.held if session.reassembly and needy else 0,
            station.node if needy else NOBODY,
            max(1, round(ceiling)) if ceiling < WORD else 0,
            station.node if ceiling < WORD else NOBODY,
        )
        return station.subtree(own)
