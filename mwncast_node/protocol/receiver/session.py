"""A node's part in one transfer: follow the announcements, deliver what decodes, and report."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from random import Random

from mwncast_node.errors import MwncastError
from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.decoder import SymbolDecoder
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.dataplane.pipeline import SymbolPipeline
from mwncast_node.protocol.dataplane.recoder import Recoder
from mwncast_node.protocol.dataplane.trace import Trace
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.lifecycle import Lifecycle
from mwncast_node.protocol.params import NEVER
from mwncast_node.protocol.receiver.expiry import ExpiryTracker
from mwncast_node.protocol.receiver.forwarding import Forwarder
from mwncast_node.protocol.receiver.mesh import MeshNode
from mwncast_node.protocol.receiver.mtu import DatagramLimit
from mwncast_node.protocol.receiver.reassembly import Reassembly
from mwncast_node.protocol.receiver.relay_pacer import RelayPacer
from mwncast_node.protocol.receiver.report_builder import ReportBuilder
from mwncast_node.protocol.receiver.reports import ReportScheduler
from mwncast_node.protocol.receiver.states import TRANSITIONS, SessionState, SessionTrigger
from mwncast_node.protocol.receiver.uplink import Uplink
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.control import ControlFrameBuilder, is_large, with_offer
from mwncast_node.protocol.wire.frames import (
    SOURCE,
    Announce,
    Beacon,
    ControlFrame,
    Kind,
    MeshPart,
    NodeKey,
    Phase,
    PlanPart,
    Probe,
    Report,
)
from mwncast_node.protocol.wire.schedule import LocalSchedule

POOR_PRP = 0.6
"""A node that hears the source no better, and has no relay yet, reports at once on any relay's probes."""


class Session:
    """`on_verified` is called once the source is believed. It gives the content's destination, if any.

    Its attributes are there to be read. Only the session writes them.
    """

    def __init__(
        self,
        builder: ControlFrameBuilder,
        announce: Announce,
        on_verified: Callable[["Session", float], Reassembly | None],
        tx: Tx,
        *,
        relay: bool,
        keyed: bool,
        host: int,
        trace: bool,
        random: Random,
        drops: Counter[str],
        now: float,
    ) -> None:
        self.builder = builder
        self.announce = announce
        self.error: MwncastError | None = None
        self.reassembly: Reassembly | None = None
        self.joined_at = self.progress_at = now
        self.settled_at, self.settled_slot = NEVER, 0
        """When the node became done or failed, and the last slot that it had heard."""
        self.welcomed = self.confirmed = self.dismissed = False
        """Which of the announcements' lists have named this node."""

        self.schedule = LocalSchedule(builder.node, builder.name)
        self.decoder = SymbolDecoder(announce.floor, drops, Trace() if trace else None)
        self.datagram_limit = DatagramLimit(0, keyed)
        self.recoder: Recoder | None = None
        self.mesh: MeshNode | None = None
        """Once the transfer is a mesh, this stands in for all that is below about relays and reports."""
        self._join_mesh = partial(MeshNode, self, tx=tx, random=random, drops=drops)
        self._timers = TimerTable()
        self._forwarder: Forwarder | None = None
        self._pacer = RelayPacer(tx, self._timers, now)
        if relay:
            send = self._pacer.queue
            self.recoder = Recoder(
                builder.transfer, builder.node, announce, self.schedule, self.decoder, random, send
            )
            self._forwarder = Forwarder(self, self.recoder, send, self._timers, random)
        self.pipeline = SymbolPipeline(
            builder.node, announce, self.schedule, self.decoder, self.recoder, drops, now
        )
        self.links: LinkStats = self.pipeline.links
        self.links.learn_name(SOURCE, announce.source)

        self._life = Lifecycle(TRANSITIONS, SessionState.UNVERIFIED)
        self._expiry = ExpiryTracker(announce.floor, not announce.report_ms, self._timers)
        self.uplink = Uplink(builder, announce, self.links, self.schedule, self._timers, tx.queue)
        self._reports = ReportScheduler(self._timers, random)
        self._report_builder = ReportBuilder(self, host, random)
        self._on_verified = on_verified
        self._interfaces = tx.interfaces
        self._drops = drops
        self._polled_at = self._announced_at = self._news_at = now
        self._asked = announce.offer.kind is not Kind.FILES
        self._followed_number = -1
        self._source_id: int | None = None
        self._progress = 0, announce.floor
        """The bytes held, and the decoder's front, when the bytes held last changed."""
        self._timers.set(Timer.LINK_SWEEP, now + params.SILENT_SENDER_TIMEOUT)
        self._needs_welcome = bool(announce.report_ms) and (keyed or announce.extent.ended)

    @property
    def state(self) -> SessionState:
        return self._life.state

    @property
    def can_relay(self) -> bool:
        return self._forwarder is not None

    @property
    def heard_at(self) -> float:
        """When there was last news from the source. Repeats do not count, or relays would keep each other
        waiting."""
        return max(self._news_at, self.pipeline.symbol_at)

    @property
    def ended(self) -> bool:
        """Whether the source has announced the end."""
        return self.announce.phase >= Phase.ENDED

    @property
    def has_all_bytes(self) -> bool:
        """Whether all has arrived, though it may not be verified or written out yet."""
        reassembly, announce = self.reassembly, self.announce
        if reassembly is None:
            return self.state is not SessionState.UNVERIFIED
        decoded = self.decoder.front >= announce.head or not reassembly.eager
        return reassembly.has_all_bytes(announce.extent) and decoded

    @property
    def needs_data(self) -> bool:
        return self.state is SessionState.RECEIVING and not self.has_all_bytes

    @property
    def already_served(self) -> bool:
        """Whether the source answered, in place of a welcome, that this host has finished already."""
        return self.confirmed and not self.welcomed and self.state is SessionState.UNVERIFIED

    @property
    def repeating_end(self) -> bool:
        if self.mesh:
            return self.mesh.passing_on_end(self._polled_at)
        return self._forwarder is not None and self._forwarder.repeating_end

    @property
    def channels(self) -> int:
        """How many it listens to. A two-hop relay in use listens to the source alone."""
        if self.mesh:
            return self.mesh.station.role.channels
        return 1 if self.can_relay and self.schedule.sends else self.schedule.channels

    @property
    def drained(self) -> bool:
        """Whether nothing that was sent can still arrive."""
        return (self.decoder.front if self.mesh else self._expiry.floor) >= self.announce.head

    def tuned(self, slots: Sequence[int]) -> Sequence[int | None]:
        if self.mesh:
            return [self.mesh.tuned(slot) for slot in slots]
        if self._out_of_touch(max(self._polled_at, self.pipeline.batch_at)):
            return [0] * len(slots)
        return self.schedule.each(slots, lambda own: None if own.sending else own.channel)

    def running_slot(self, now: float) -> int:
        """The slot to stamp a control frame with, or 0 while no slots run."""
        recent = now - self.pipeline.symbol_at < params.SLOTS_RUNNING_TIME
        return self.decoder.slot if recent and self.announce.phase is Phase.SENDING else 0

    def on_control(self, frame: ControlFrame, now: float) -> None:
        if frame.sender == self.builder.node:
            return
        frame = with_offer(frame, self.announce.offer)
        body = frame.body
        if (
            not self.mesh
            and isinstance(body, Beacon)
            and body.announce
            and body.announce.offer == self.announce.offer
        ):
            self._timers = TimerTable()
            self.mesh = self._join_mesh(body.announce, now=now)
            self.pipeline.divert(self.mesh.on_symbols)
        if self.mesh:
            self.mesh.on_control(frame, now)
            return
        self.links.learn_name(frame.sender, frame.name)
        match body:
            case Announce():
                self._on_announcement(frame, body, now)
            case PlanPart() if not isinstance(body, MeshPart):
                self._on_plan_part(body, now)
            case Probe():
                self._on_probe(frame, body, now)
            case Report() if forwarder := self._verified_forwarder:
                forwarder.on_report(frame.sender, body, now)

    def poll(self, now: float) -> None:
        """Do what is due. What it sends is queued in the `Tx`."""
        self._polled_at = now
        if self.mesh:
            self._deliver(now)
            self.mesh.poll(now)
            return
        for frame in self.pipeline.release(now):
            self.on_control(frame, now)
        self._timers.set(Timer.JITTER, self.pipeline.release_at)
        if self._forwarder:
            self._forwarder.keep_time(self.decoder.slot, self.pipeline.symbol_at, now)
            self._forwarder.poll(now)
        if self._expiry.advance(now):
            self.decoder.give_up(self._expiry.floor)
            if self.drained and not self.has_all_bytes:
                self._reports.report_soon(now)
        if self.state is SessionState.RECEIVING or self.can_relay:
            self._deliver(now)
        if not self._asked and self.reassembly and self.reassembly.asking:
            # A store finds out what it lacks as it opens, and as it compares what is here with the index.
            self._asked = True
            self._reports.report_soon(now)
        if self.links.count_finished_bursts(now) and self.announce.spread_us and self._awaits_plan:
            self._reports.report_soon(now)
        self._timers.set(Timer.BURST_END, self.links.probes.deadline())
        if self.ended:
            self._reports.stop()
        elif self._timers.expired(Timer.REPORT, now):
            self._report(now)
        self.uplink.poll(self.running_slot(now), now)
        if self._forwarder:
            self._pacer.release(self.pipeline.symbols, self.announce.slot_rate, now)

    def deadline(self) -> float:
        return min(self._timers.next_expiry(), self.mesh.deadline() if self.mesh else NEVER)

    def next_report(self, links: tuple[tuple[NodeKey, int, int], ...]) -> Report:
        return self._report_builder.plain(links)

    def on_mesh_announcement(self, announce: Announce, now: float) -> None:
        self.announce, self._news_at = announce, now
        self.dismissed |= self.builder.node in announce.dismissed
        if self.state is SessionState.UNVERIFIED and not self._needs_welcome:
            self._accept(now)

    def on_mesh_receipt(self, latest: bool, now: float) -> None:
        """A neighbour that believes the source has had this node's report: its `latest`, or an earlier one.

        No recording holds the node's fresh id, so that is as good as the source's own welcome.
        """
        self.welcomed = True
        self.confirmed |= latest and self.state is SessionState.FAILED
        if self.state is SessionState.UNVERIFIED:
            self._accept(now)

    def fail(self, error: MwncastError, now: float) -> None:
        """Does nothing if the outcome is settled already."""
        if self.state is SessionState.RECEIVING and self.reassembly and self.reassembly.in_place:
            self._settle(SessionTrigger.COMPLETE, now)
        elif self._life.allows(SessionTrigger.FAIL):
            self.error = error
            self._settle(SessionTrigger.FAIL, now)

    def leave(self) -> None:
        self._life.fire(SessionTrigger.LEAVE)
        if self.reassembly:
            self.reassembly.close()

    @property
    def _verified_forwarder(self) -> Forwarder | None:
        """A relay passes nothing on until it believes the source."""
        return None if self.state is SessionState.UNVERIFIED else self._forwarder

    @property
    def _awaits_plan(self) -> bool:
        """Whether the source is waiting to hear of this node's links."""
        poor = (
            self.announce.probing and self.schedule.sources == {SOURCE} and self.links.prp(SOURCE) < POOR_PRP
        )
        return self.needs_data and bool(poor or not self.pipeline.symbols)

    def _out_of_touch(self, now: float) -> bool:
        """Whether a single radio should listen to channel 0 alone, since its schedule may be out of date."""
        if self.schedule.epoch and not self.announce.report_ms:
            # A one-way source never changes its schedule.
            return False
        slot_time = 1 / max(1, self.announce.slot_rate)
        timeout = max(params.RETUNE_TIMEOUT, params.RETUNE_SLOTS * slot_time)
        if now - self.pipeline.symbol_at <= timeout:
            timeout = max(params.UNANNOUNCED_TIMEOUT, params.UNANNOUNCED_SLOTS * slot_time)
        return now - self._announced_at > timeout

    def _on_probe(self, frame: ControlFrame, probe: Probe, now: float) -> None:
        from_source = frame.name == self.announce.source and self._source_id in (None, frame.sender)
        sender = SOURCE if from_source else frame.sender
        self.links.probes.on_probe(sender, frame, probe, self.pipeline.arrival.waited, now)
        if probe.padding:
            self.datagram_limit.on_probe(is_large(frame.serial - probe.burst), self.pipeline.symbols)

    def _accept(self, now: float) -> None:
        self._life.fire(SessionTrigger.ACCEPT)
        self.pipeline.enable()
        try:
            self.reassembly = self._on_verified(self, now)
        except MwncastError as error:
            self.fail(error, now)
            return
        if self.reassembly:
            self.decoder.deliver_to(self.reassembly)
        else:
            self._life.fire(SessionTrigger.KEEP_NO_COPY)

    def _settle(self, trigger: SessionTrigger, now: float) -> None:
        self._life.fire(trigger)
        self.settled_at, self.settled_slot = now, self.decoder.slot
        self._timers.stop(Timer.PLAYOUT)
        if self.mesh:
            self.mesh.station.wake(now)
        else:
            self._reports.report_soon(now)

    def _deliver(self, now: float) -> None:
        decoder, reassembly, announce = self.decoder, self.reassembly, self.announce
        try:
            decoder.drain()
            if reassembly is None or self.state is not SessionState.RECEIVING:
                return
            done = reassembly.poll(now, announce.extent, decoder.front, max(decoder.head, announce.head))
        except MwncastError as error:
            self.fail(error, now)
            return
        self._timers.set(Timer.PLAYOUT, reassembly.deadline())
        if done:
            self._settle(SessionTrigger.COMPLETE, now)
        if reassembly.held != self._progress[0]:
            self._progress, self.progress_at = (reassembly.held, decoder.front), now
        elif decoder.front == self._progress[1]:
            # Symbols that add up to a run which has yet to decode are progress too.
            self.progress_at = max(self.progress_at, self.pipeline.symbol_at)

    def _on_plan_part(self, part: PlanPart, now: float) -> None:
        epoch = self.schedule.epoch
        if not self.schedule.on_plan_part(part):
            self._drops["malformed"] += 1
        elif self.schedule.epoch != epoch and self.announce.phase is Phase.GATHERING:
            # The source is waiting for every node to confirm the plan.
            self._reports.report_soon(now)
        if self.schedule.epoch != epoch:
            self._interfaces.set_dependants(self.builder.transfer, self.schedule.dependants)
        if forwarder := self._verified_forwarder:
            forwarder.on_plan_part(part, now)

    def _on_announcement(self, frame: ControlFrame, announce: Announce, now: float) -> None:
        if announce.offer != self.announce.offer:
            self._drops["implausible"] += 1
            return
        if self.state is SessionState.UNVERIFIED and not self._needs_welcome:
            self._accept(now)
        if forwarder := self._verified_forwarder:
            forwarder.before_announcement(announce)
        self.uplink.on_announcement(frame.sender if announce.hops else SOURCE, announce, now)
        if not announce.hops:
            self._source_id = frame.sender
        if self.schedule.channels > 1 and self._out_of_touch(now):
            # It was not listening to its relays, so their silence says nothing about the links.
            self.links.discard_uncounted(announce.slot)
        stale = now - self._announced_at > params.STALE_ANNOUNCEMENT_TIMEOUT
        if latest := announce.number >= self.announce.number or stale:
            self.announce, self._announced_at = announce, now
            self.pipeline.follow(announce)
            if announce.number != self._followed_number:
                self._followed_number = announce.number
                self._follow(announce, now)
        keys: tuple[NodeKey, ...] = (frame.sender, frame.name) if announce.hops else (SOURCE,)
        self._expiry.on_floor(keys, announce.floor, self.schedule.sources, self.pipeline.reorder.seen, now)
        if latest and self.state is not SessionState.UNVERIFIED:
            if not self.schedule.sources.isdisjoint(keys):
                self._check_path(announce, now)
            if self._forwarder:
                self._forwarder.on_announcement(announce, now)

    def _check_path(self, announce: Announce, now: float) -> None:
        limit = self.datagram_limit
        limit.on_announcement(announce, self.pipeline.symbols, now)
        if limit.exceeded_by(announce):
            # Symbols that are too large to arrive say nothing about the links.
            self.links.discard_uncounted(announce.slot)

    def _follow(self, announce: Announce, now: float) -> None:
        """Act on an announcement that is heard for the first time."""
        node, reports, self._news_at = self.builder.node, self._reports, now
        interval = announce.report_ms / 1000
        if self.schedule.sends and announce.phase is Phase.SENDING:
            interval = interval if announce.spread_us else min(interval, params.RELAY_REPORT_INTERVAL)
        reports.follow(announce, interval, now)
        if not self._report_builder.count:
            reports.report_soon(now)
        if node in announce.welcomed and not self.welcomed:
            self.welcomed = True
            if self._report_builder.count == 1:
                self.uplink.on_own_delivered()
            reports.on_welcomed(now)
            if self.state is SessionState.UNVERIFIED:
                self._accept(now)
                reports.report_soon(now)
        self.confirmed |= node in announce.confirmed
        self.dismissed |= node in announce.dismissed
        if node in announce.called:
            reports.on_called(now)
            self.uplink.neighbours.on_failure(2)
        if self._timers.expired(Timer.LINK_SWEEP, now):
            self._timers.set(Timer.LINK_SWEEP, now + params.SILENT_SENDER_TIMEOUT)
            self.links.sweep(announce.slot)

    def _report(self, now: float) -> None:
        state = self.state
        answered = self.confirmed if state in (SessionState.DONE, SessionState.FAILED) else self.welcomed
        # A node that has long heard nothing asks for an answer, so announcements can be rare on good links.
        answered &= now - self.heard_at < params.ASKING_SILENCE or not self.announce.spread_us
        self._reports.count_report(answered)
        if answered:
            self.uplink.neighbours.on_success()
        elif self._reports.unacknowledged > 1:
            self.uplink.neighbours.on_failure(1)
        report = self._report_builder.steering(answered, self._followed_number, self._news_at, now)
        if self.announce.offer.kind is Kind.FILES:
            self._asked = bool(self.reassembly and self.reassembly.asking)
        self.uplink.send_own(report, self._reports.unacknowledged, now)
        awaiting_repair = self.drained and bool(report.missing) and self.announce.phase is Phase.IDLE
        self._reports.schedule_next(answered, awaiting_repair, now)
