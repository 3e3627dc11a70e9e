"""The source of a mesh. It takes a transfer over once two hops prove too few, and sees it to the end."""

from dataclasses import dataclass, replace
from random import Random

from msgspec import structs

from mwncast_node.planning.mesh.graph import build_graph
from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.machine import Job
from mwncast_node.protocol.mesh.station import MeshStation
from mwncast_node.protocol.mesh.window import SendWindow
from mwncast_node.protocol.results import Cause, Event, Limit, Progress, SendResult
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.census import Census
from mwncast_node.protocol.source.members import MemberTable
from mwncast_node.protocol.source.mesh_eviction import MeshEvictor
from mwncast_node.protocol.source.mesh_plans import MeshDecision, MeshNeeds, MeshReplanner
from mwncast_node.protocol.source.mesh_rate import MeshRate
from mwncast_node.protocol.source.mesh_start import MeshJoinPhase
from mwncast_node.protocol.source.mesh_status import (
    WINDOW,
    beacon_interval,
    first_status,
    is_news,
    round_trip,
)
from mwncast_node.protocol.source.mesh_summary import PlanLog
from mwncast_node.protocol.source.send_queue import FileQueue, PipeQueue, SendQueue
from mwncast_node.protocol.source.send_rate import ONE_WAY_RATE
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.datagrams import Arrival
from mwncast_node.protocol.wire.frames import (
    MESH_REVISION,
    NOBODY,
    SOURCE,
    SYMBOL_OVERHEAD,
    Announce,
    Beacon,
    Bundle,
    ControlFrame,
    Holding,
    Kind,
    MemberRecord,
    NodeKey,
    Phase,
    Report,
    Request,
    Route,
    Sounding,
    Subtree,
    clip,
)
from mwncast_node.protocol.wire.limits import TRAIN
from mwncast_node.protocol.wire.packets import HEADER_SIZE
from mwncast_node.protocol.wire.parts import split_plan
from mwncast_node.protocol.wire.symbols import SymbolBatch

SOUNDING_SHARE, SOUNDING_ROUNDS = 0.01, 4
"""Of the frames, for so many rounds, in each of which the relays that do not send measure their links."""
MARK_DELAY = 0.03
"""A stream's pause is marked only after this many seconds."""
MOST_DISMISSED = 8
TOO_OLD = "is of an older release, which cannot take a transfer of more than two hops (see --max-hops)"


@dataclass(frozen=True)
class Handover:
    """What a transfer has come to by the time that it becomes a mesh."""

    status: Announce
    size: int
    """Bytes in a packet."""
    waiting_until: float | None
    """When it starts without the nodes that are expected, or None if it has started."""


class MeshSource:
    def __init__(
        self,
        builder: ControlFrameBuilder,
        tx: Tx,
        queue: SendQueue,
        options: SendOptions,
        members: MemberTable,
        handover: Handover,
        timeout: float | None,
        random: Random,
        events: list[Event],
        jobs: list[Job],
        now: float,
    ) -> None:
        self._queue = queue
        self._options = options
        self._members = members
        self._overhead = SYMBOL_OVERHEAD + tx.overhead
        self.phase = Phase.GATHERING
        self.passes = 0
        self.limit: Limit | None = None
        self._reason = ""
        self._status = status = first_status(handover.status, handover.size, options)
        self._station = station = MeshStation(builder, tx, status, random, now)
        self._window: SendWindow = station.open_window(handover.size, status.head)
        if status.probing:
            station.sound(now)
        self._census = Census(station.node, members)
        self._replanner = MeshReplanner(options, members, self._census, station.node, jobs)
        self._fixed_rate = options.rate or (None if options.feedback else ONE_WAY_RATE)
        self._rate = MeshRate(status.slot_rate, self._slot_bits, self._fixed_rate)
        self._decision: MeshDecision | None = None
        self._join = MeshJoinPhase(options, members, self._census, handover.waiting_until)
        self._evictor = MeshEvictor(options, members, self._census, queue, timeout)
        self._log = PlanLog(status.window, events)
        self._subtree = Subtree()
        self.joined_at = self._started_at = self._paced_at = self._packet_at = now
        self._transmit_at = self._planned_at = self._ended_at = now
        self._credit = self._slots = 0.0
        self._sounded_at = 0
        self._joined = 0
        self._planning_for_start = self._held_back = False
        members.forget_counts()
        for member in members:
            self._census.doubt(member.report.node, now)
        if table := options.topology:
            members.stop_expecting(set(table.receivers).difference(build_graph(table).names))
        events.append(Event("mesh", "relaying through a mesh, to go beyond two hops"))

    @property
    def drained(self) -> bool:
        queue, window = self._queue, self._window
        return queue.ended and not queue.ready and window.caught_up and window.mark == window.head

    @property
    def announcing_end(self) -> bool:
        station = self._station
        return self._paced_at - self._ended_at < station.timeouts.mesh_end and bool(
            station.repeating or station.lagging()
        )

    @property
    def packet_cost(self) -> tuple[int, float]:
        """A packet's bytes, and the bits of `--rate` that it takes."""
        decision = self._decision
        return self._status.room, self._slot_bits * (
            decision.load / decision.speed if decision and decision.speed else 1
        )

    @property
    def _slot_bits(self) -> int:
        return 8 * (self._status.room + self._overhead)

    @property
    def _answer_time(self) -> float:
        """Seconds in which a node that is called should have been heard, however deep it is."""
        return self._station.timeouts.silence + 2 * self._station.interval

    def deadline(self) -> float:
        return min(self._station.review_at, self._transmit_at)

    def stop_waiting(self) -> None:
        self._join.stop_waiting()

    def shrink(self, size: int) -> None:
        """Packets get smaller at once. Nodes ask again for those that they had yet to decode."""
        start = self._window.ring.front
        self._status = structs.replace(self._status, room=size, floor=start, head=start)
        self._window = self._station.open_window(size, start)
        self._publish(self._station.announce.called, self._paced_at)

    def end(self, phase: Phase, reason: str | None, now: float) -> None:
        self.phase, self._reason = phase, clip(reason or "")
        self._ended_at, self._transmit_at = now, params.NEVER
        self._station.wake(now)
        self._publish((), now)

    # What arrives.

    def on_control(self, frame: ControlFrame, now: float) -> list[Report]:
        """Returns the reports that were news."""
        station, body, records = self._station, frame.body, tuple[MemberRecord, ...]()
        if frame.sender == station.node:
            return []
        if isinstance(body, Report) and body.revision < MESH_REVISION and not body.hops:
            records = (MemberRecord(body, station.node, ()),)
        elif isinstance(body, Report):
            station.repeat(1, now)
        elif isinstance(body, Beacon | Sounding | Bundle):
            sender = station.neighbours.on_control(frame, now)
            if isinstance(body, Beacon):
                station.on_beacon(sender, body, True, now)
            elif isinstance(body, Sounding):
                sender.on_serials(1, body.serial)
            elif station.on_bundle(sender, body, now):
                records = body.records
        return [each.report for each in records if self.phase < Phase.ENDED and self._on_record(each, now)]

    def on_symbols(self, symbols: SymbolBatch, now: float) -> None:
        """Relays' symbols only show that they are there, and how good their links are."""
        station, seed = self._station, symbols.seed
        if symbols.sender != station.node and seed is not None:
            station.on_symbols(symbols, seed, True, now)

    def begin_batch(self, channel: int, arrival: Arrival, now: float) -> None:
        return

    def hold_back(self, frame: ControlFrame, now: float) -> bool:
        return False

    def _on_record(self, record: MemberRecord, now: float) -> bool:
        report, own = record.report, self._station.node
        links = tuple((SOURCE if key == own else key, heard, tried) for key, heard, tried in report.links)
        member = self._members.on_report(structs.replace(report, links=links), now)
        if member is None:
            return False
        if report.revision < MESH_REVISION:
            if member.active and not member.ok:
                self._members.dismiss(member, TOO_OLD)
            return True
        self._census.on_record(record, now)
        if member.pending:
            self._queue.request(report)
        return True

    # What is due.

    def poll(self, blocked: bool, now: float) -> None:
        """What it sends is queued in the `Tx`."""
        station = self._station
        elapsed, self._paced_at = now - self._paced_at, now
        if self.phase in (Phase.SENDING, Phase.IDLE):
            self._take_packets(elapsed, now)
        if now >= station.review_at:
            self._review(now)
        if self.phase < Phase.ENDED:
            self._transmit_at = now + params.SEND_RETRY_DELAY if blocked else station.transmit(now)
            if self.phase is Phase.SENDING and not self._window.ready:
                speed = max(1e-9, self._decision.speed if self._decision else 0.0) * station.clock.rate
                wait = min(MARK_DELAY, max(params.SEND_RETRY_DELAY, (1 - self._credit) / speed))
                self._transmit_at = min(
                    self._transmit_at, max(now + wait, station.transmitter.due(station.role, now))
                )

    def _take_packets(self, elapsed: float, now: float) -> None:
        """Let packets in at the plan's speed, while the window keeps up with them."""
        queue, window, decision, clock = self._queue, self._window, self._decision, self._station.clock
        options, ring = self._options, self._window.ring
        again = not options.feedback and (options.loop or self.passes < options.passes)
        if again and isinstance(queue, FileQueue) and self.drained and window.tail_from == window.head:
            self.passes += 1
            queue.begin_pass()
        slots, speed = elapsed * clock.rate, decision.speed if decision else 0.0
        if queue.offer.max_delay_ms and not speed and not any(member.pending for member in self._members):
            # A live stream goes on for whoever joins next, and its writer must not be kept waiting.
            speed = 1.0
            window.skip_to(ring.front)
        self._slots += slots * (self.phase is Phase.SENDING)
        most = 2 + speed * max(2 * self._station.role.cycle, params.MIN_RETRY_INTERVAL * clock.rate)
        self._credit = min(most, self._credit + speed * slots)
        room = int(min(most + window.head, window.limit) - ring.front)
        self._held_back |= room < int(self._credit) or not queue.ready
        if (count := min(int(self._credit), room)) > 0 and (
            packets := ring.put_data(queue.take(count, ring.size, ring.front, now))
        ):
            self._credit, self._packet_at = self._credit - packets, now
        if (
            not queue.ready
            and window.mark < ring.front
            and (queue.ended or now - self._packet_at > MARK_DELAY)
        ):
            window.mark = ring.front
            self._station.wake(now)
        self.phase = (
            Phase.SENDING if queue.ready or window.mark < ring.front or not window.caught_up else Phase.IDLE
        )

    def _review(self, now: float) -> None:
        station, window = self._station, self._window
        self._subtree = station.subtree(Subtree(station.news))
        if self.phase < Phase.ENDED:
            self._census.on_silent(station.node, tuple(n.node for n in station.neighbours if n.silent), now)
            self._plan(now)
            self._pace(now)
            self._evict(now)
            self._publish(self._census.review(self._answer_time, now), now)
        if isinstance(self._queue, PipeQueue) and self.phase is not Phase.GATHERING:
            self._queue.release(self._least_held())
        ring, feedback = window.ring, self._options.feedback
        holding = Holding(ring.oldest, ring.front, window.head, window.mark, 0)
        urgent = not feedback and self.phase is Phase.GATHERING
        route = Route(NOBODY, station.announce.number, 0)
        if station.speak(urgent, [], route, holding, Request(), self._subtree, True, now):
            self._status = structs.replace(self._status, number=self._status.number + 1)
            station.greet_older_nodes(0, now)
        station.rest(station.beacon_at == now or self.phase is Phase.GATHERING or self._replanner.busy, now)

    def _least_held(self) -> int:
        pending = [member for member in self._members if member.pending]
        if not pending:
            return self._queue.extent().sent or self._queue.offer.size
        reported = min(member.report.held for member in pending)
        return max(reported, self._subtree.held if self._subtree.slowest != NOBODY else 0)

    def _publish(self, called: tuple[int, ...], now: float) -> None:
        """Bring the announcement up to date, and have every node fetch it if it has news."""
        station, decision, members = self._station, self._decision, self._members
        slot_rate, fixed_rate = self._rate.slot_rate, self._fixed_rate
        rate = fixed_rate or slot_rate * self._slot_bits
        interval = beacon_interval(decision, len(members), rate, bool(fixed_rate))
        there_and_back = round_trip(decision, self._census.depth, station.retry + station.cycle)
        after = structs.replace(
            self._status,
            number=self._status.number + 1,
            phase=self.phase,
            extent=self._queue.extent(),
            slot=max(0, round(station.clock.slot(now))),
            head=self._window.ring.front,
            speed_ppm=min(1_000_000, round(1e6 * decision.speed)) if decision else 0,
            slot_rate=min(0xFFFFFFFF, max(1, round(slot_rate))),
            report_ms=round(1000 * interval) if self._options.feedback else 0,
            round_trip_ms=round(1000 * there_and_back),
            called=called,
            dismissed=tuple(each.report.node for each in members if each.dismissal)[-MOST_DISMISSED:],
            reason=self._reason,
        )
        station.follow(after, station.news + is_news(station.announce, after), now)

    # Plans and rates.

    def _plan(self, now: float) -> None:
        queue, station, replanner, ring = self._queue, self._station, self._replanner, self._window.ring
        if len(self._members) != self._joined:
            self._joined, self.joined_at, self._planning_for_start = len(self._members), now, False
        gathering = self.phase is Phase.GATHERING
        if gathering and not self._join.complete(self.joined_at, self._rate.slot_rate, now):
            return
        packets = (
            -(-queue.offer.size // (ring.size - HEADER_SIZE)) if queue.offer.kind is Kind.FILES else None
        )
        rate = self._fixed_rate / self._slot_bits if self._fixed_rate else self._rate.slot_rate
        own = {each.node: each.prp for each in station.neighbours}
        self._census.on_interfaces(station.node, {node: station.interfaces.heard_on(node) for node in own})
        more = gathering or not queue.nearly_done(4 * WINDOW * ring.size)
        hurry = gathering and not self._planning_for_start and not replanner.busy
        self._planning_for_start |= hurry
        replanner.review(
            MeshNeeds(packets, ring.front - self._status.floor, queue.offer.max_delay_ms / 1000, rate),
            own,
            more,
            hurry,
            now,
        )
        if (decision := replanner.decision) and decision is not self._decision:
            self._adopt(decision, now)
        if gathering and decision and now >= self._planned_at + self._join.lead(decision, station.retry):
            self.phase, self._started_at = Phase.IDLE, now
        if decision and self._status.probing and self._status.probe_round < SOUNDING_ROUNDS and more:
            soundings = TRAIN * (len(self._members) - len(decision.frames))
            frames = (ring.front - self._sounded_at) * sum(decision.frames.values())
            if 0 < soundings < SOUNDING_SHARE * frames:
                self._sounded_at = ring.front
                self._status = structs.replace(self._status, probe_round=self._status.probe_round + 1)

    def _adopt(self, decision: MeshDecision, now: float) -> None:
        station, first = self._station, self._decision is None
        self._decision, self._planned_at = decision, now if first else self._planned_at
        schedule = decision.schedule(self._key, self._window.head, bool(self._options.max_hops))
        station.adopt(station.epoch + 1, schedule, split_plan(schedule), now)
        for_all = not any(member.ok and member.report.held for member in self._members)
        seconds = 0.0 if self.phase is Phase.GATHERING else now - self._started_at
        self._log.add(decision, for_all, station.epoch, round(self._slots), seconds)

    def _key(self, label: str) -> NodeKey:
        if label == self._members.source:
            return self._station.node
        member = self._members.find(label)
        return member.report.node if member else label

    def _pace(self, now: float) -> None:
        station, subtree, decision = self._station, self._subtree, self._decision
        wanted = self.phase is Phase.SENDING and not self._held_back
        ceiling = subtree.ceiling if subtree.limiting != NOBODY else params.NEVER
        load = decision.load if decision and decision.speed else 1.0
        self._rate.review(ceiling, load, subtree.news == station.news, wanted, station.cycle, now)
        if self.phase is Phase.SENDING:
            blamed = (
                subtree.limiting if self._rate.strained else subtree.slowest if self._held_back else NOBODY
            )
            if (member := self._members.find(blamed)) and self._queue.ready:
                self.limit = Limit(member.label, "link")
            else:
                cause: Cause = "input" if not self._queue.ready else "rate" if self._fixed_rate else "ramp"
                self.limit = Limit(self._members.source, cause)
        self._held_back = False

    def _evict(self, now: float) -> None:
        decision = self._decision
        if decision and not self._options.feedback:
            self._log.warn_of(decision.plan.unreachable)
        elif decision and self.phase is not Phase.GATHERING:
            goodput = 8 * self._status.room * decision.speed * self._rate.slot_rate
            timeouts = self._station.timeouts
            self._evictor.review_plan(decision.plan, goodput, timeouts, now)
            self._log.warn_of(self._evictor.long_unserved(decision.plan, timeouts, now))
            self._evictor.review_progress(self._subtree, self._window.head, timeouts, now)

    # What its user sees.

    def amend_progress(self, progress: Progress) -> Progress:
        decision, least = self._decision, min(self._least_held(), self._queue.offer.size or self._queue.bytes)
        # Nodes report only with news, but each has at least what the slowest has.
        nodes = {
            name: replace(node, held=max(node.held, least)) if node.state == "receiving" else node
            for name, node in progress.nodes.items()
        }
        return replace(
            progress,
            done=least,
            nodes=nodes,
            slots=progress.slots + round(self._slots),
            speed=decision.speed if decision else 0.0,
            rate=self._bit_rate(),
            limit=self.limit,
            bottleneck=decision.plan.limiting if decision else None,
        )

    def amend_result(self, result: SendResult) -> SendResult:
        slots = result.slots + round(self._slots)
        result = replace(
            result,
            slots=slots,
            symbols=result.symbols + self._station.transmitter.symbols,
            throughput=result.packets / slots if slots else 0.0,
            packet_size=self._status.room,
            rate=self._bit_rate(),
            reached_rate=self._bit_rate(),
            limit=self.limit,
            complete=None,
        )
        return self._log.amend(result)

    def _bit_rate(self) -> float:
        load = self._decision.load if self._decision and self._decision.speed and self._fixed_rate else 1.0
        return self._rate.slot_rate * self._slot_bits * load
