"""The source: wait for the nodes, send until each has everything or is given up on, then say so."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from random import Random
from typing import TYPE_CHECKING

from msgspec import structs

from mwncast_node.errors import InputError, MwncastError, TransferError
from mwncast_node.planning.model import Topology
from mwncast_node.protocol import params
from mwncast_node.protocol.advice import Advisor
from mwncast_node.protocol.dataplane.encoder import SymbolEncoder
from mwncast_node.protocol.lifecycle import Lifecycle
from mwncast_node.protocol.machine import Machine
from mwncast_node.protocol.results import Event, Limit, Progress
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source import announce_interval
from mwncast_node.protocol.source.announce_timer import AnnounceTimer
from mwncast_node.protocol.source.announcer import Announcer
from mwncast_node.protocol.source.depth import needs_mesh
from mwncast_node.protocol.source.ending import end_repeats, finished
from mwncast_node.protocol.source.epochs import EpochSwitch
from mwncast_node.protocol.source.eviction import Eviction
from mwncast_node.protocol.source.join import JoinPhase
from mwncast_node.protocol.source.members import MemberTable
from mwncast_node.protocol.source.notices import SourceNotices
from mwncast_node.protocol.source.pipe_flow import release_pipe, slow_reader
from mwncast_node.protocol.source.probing import Prober
from mwncast_node.protocol.source.replanner import measured_table
from mwncast_node.protocol.source.report_interval import ReportInterval
from mwncast_node.protocol.source.round_trip import RoundTrips
from mwncast_node.protocol.source.send_queue import LiveQueue, SendQueue
from mwncast_node.protocol.source.send_rate import SendRate
from mwncast_node.protocol.source.sender import Sender
from mwncast_node.protocol.source.slowdown import Slowdown
from mwncast_node.protocol.source.states import ANNOUNCED_AS, TRANSITIONS, SourceState, SourceTrigger
from mwncast_node.protocol.source.status import StatusBuilder
from mwncast_node.protocol.source.summary import SourceSummary
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.datagrams import Transmit
from mwncast_node.protocol.wire.frames import (
    REPORT_CHANNEL,
    SEAL_OVERHEAD,
    SOURCE,
    SYMBOL_OVERHEAD,
    Announce,
    ControlFrame,
    Kind,
    Phase,
    Report,
)
from mwncast_node.protocol.wire.limits import MIN_DATAGRAM

if TYPE_CHECKING:
    from mwncast_node.protocol.source.mesh import MeshSource
    from mwncast_node.protocol.wire.protection import PacketProtection

START_REPEATS = 3
IDLE_REPEATS = 3
"""How many times the source announces that its window closed."""
SEEKING_REPORTS = 2.5
"""How much more often nodes report while the rate may be far off."""
END_GAME_SLOTS = 200
"""A window that moves slowly lasts too long for the plan to stand throughout."""
MAX_CALLED = 64
"""Overdue nodes that one review calls."""


class Source(Machine):
    """`ids` draws the transfer's id, which must differ between runs; `seed` drives all that may repeat."""

    def __init__(
        self,
        name: str,
        queue: SendQueue,
        options: SendOptions,
        *,
        ids: Random,
        now: float,
        seed: int = 0,
        datagram: int = 1472,
        headers: int = 28,
        protection: "PacketProtection | None" = None,
        timeout: float | None = None,
        first_slot: int = 1,
    ) -> None:
        super().__init__(name, protection, headers)
        stream = queue.offer.kind is not Kind.FILES
        if stream and (options.passes > 1 or options.loop):
            raise InputError("--passes and --loop are for files: a stream cannot be read again")
        self.transfer = ids.randrange(1, 1 << 32)
        self.queue = queue
        self._options = options
        self._timeout = timeout
        self._datagram = datagram
        self._symbol_overhead = SYMBOL_OVERHEAD + (SEAL_OVERHEAD if protection else 0)
        builder, random = ControlFrameBuilder(self.transfer, ids.randrange(1, 1 << 32), name), Random(seed)

        self._builder, self._random, self._launched_at = builder, random, now
        self._mesh: MeshSource | None = None
        self._life = Lifecycle(TRANSITIONS, SourceState.JOINING)
        self._timers = TimerTable()
        self._members = members = MemberTable(name, options, self.events)
        self._announcer = Announcer(builder, random)
        self._encoder = SymbolEncoder(self.transfer, builder.node, queue, random.getrandbits(32), first_slot)
        self.tx.attach(self._encoder)
        self._rate = SendRate(name, options, queue.offer, self.events, now)
        self._sender = Sender(options, queue, self._encoder, self._rate, self.tx, now)
        self._announce_timer = AnnounceTimer(self._announcer, self._sender, self._rate, now)
        self._report_interval = ReportInterval(options.shared)
        self._round_trips = RoundTrips()
        self._slowdown = Slowdown()
        self._prober = Prober(options, members, self._announcer, self._rate, self._round_trips, queue)
        self._epochs = EpochSwitch(
            options, queue.offer, datagram - self._symbol_overhead, seed & 0xFFFFFFFF,
            members, self._announcer, self._encoder, self.events, self.jobs,
        )  # fmt: skip
        self._join = JoinPhase(
            options, members, self._epochs, self._announcer, self._prober, self._timers, bool(protection), now
        )
        self._eviction = Eviction(options, timeout, members, queue)
        self._advisor = Advisor(self.drops, self.events)
        self._notices = SourceNotices(name, self.events, self._timers)
        self._summary = SourceSummary(
            options, queue, members, self._encoder, self._rate, self._epochs, self._join, self._advisor
        )

        self._status_builder = StatusBuilder(
            name,
            queue,
            self._encoder,
            self._rate,
            self._epochs,
            self._prober,
            self._report_interval,
            self._round_trips,
        )

        self._error: str | None = None
        self._limit: Limit | None = None
        self._started_at = self._ended_at = self._busy_at = now
        self._hurried = False
        self._released = False
        """Whether some node is of the first release."""
        self._relay_count = 0
        self._searching = False
        """Whether no known link reaches some node that needs data."""
        self._timers.set(Timer.REVIEW, now)

    @property
    def state(self) -> SourceState:
        return self._life.state

    def channels(self) -> Sequence[int]:
        if not self._options.feedback:
            return ()
        return (0, REPORT_CHANNEL) if self._mesh else (REPORT_CHANNEL,)

    def tuned(self, slots: Sequence[int]) -> Sequence[int | None]:
        return [0] * len(slots)

    def set_max_datagram(self, size: int) -> None:
        self._shrink(size, "this host")

    def on_control(self, frame: ControlFrame, now: float) -> None:
        if frame.transfer != self.transfer:
            self.drops["foreign"] += 1
        elif self._mesh:
            for report in self._mesh.on_control(frame, now):
                shrunk = report.max_datagram and self._shrink(report.max_datagram, report.name)
                if shrunk and (member := self._members.find(report.node)):
                    self._members.forget_links(member)
        elif isinstance(frame.body, Report) and self._running:
            self._announcer.receipts.note(frame.sender, frame.body.sequence, frame.body.via == SOURCE)
            if frame.body.hops:
                self._members.vouch_for(frame.sender, now)
            self._on_report(frame.body, now)

    def poll(self, now: float, blocked: bool = False) -> list[Transmit]:
        transmits: list[Transmit] = []
        if self.state is SourceState.CLOSED:
            return transmits
        if self._mesh:
            return self._poll_mesh(self._mesh, blocked, now)
        try:
            if self._timers.expired(Timer.REVIEW, now):
                self._review(now)
                if self._running and self._needs_mesh(now):
                    return self._poll_mesh(self._become_mesh(now), blocked, now)
            if self.state is SourceState.JOINING and self._join.ready(
                self._rate.slot_rate, self._round_trips.seconds, self._report_interval.spread, now
            ):
                if self._needs_mesh(now):
                    return self._poll_mesh(self._become_mesh(now), blocked, now)
                self._start(now)
            if self.state in (SourceState.SENDING, SourceState.IDLE):
                transmits = self._send(now, blocked)
        except MwncastError as error:
            self._end(SourceTrigger.ABORT, str(error), now)
        self._set_announce_timer(now)
        if self._timers.expired(Timer.ANNOUNCE, now):
            transmits += self._announce(now)
            self._set_announce_timer(now)
        if self.state in (SourceState.SENDING, SourceState.IDLE):
            self._timers.set(Timer.SEND, self._sender.due())
        if self._life.allows(SourceTrigger.END_ANNOUNCED) and not self._announcer.repeating:
            self._close()
        return transmits

    def deadline(self) -> float:
        return min(self._timers.next_expiry(), self._mesh.deadline() if self._mesh else params.NEVER)

    def stop(self, reason: str, now: float) -> None:
        if self._options.loop and (self._mesh or self._sender).passes > self._options.passes:
            # Being stopped is the only way for a loop to end.
            self._end(SourceTrigger.FINISH, None, now)
        else:
            self._end(SourceTrigger.ABORT, reason, now)

    def start_now(self, now: float) -> None:
        """Wait for no more nodes. Those that were expected and never come still count as failures."""
        if self.state is not SourceState.JOINING:
            return
        self._hurried = True
        if self._mesh:
            self._mesh.stop_waiting()
        else:
            self._join.stop_waiting(now)

    def progress(self) -> Progress:
        if self.state is SourceState.JOINING:
            return self._summary.progress("waiting", self._limit)
        progress = self._summary.progress("finished" if self.result else "transferring", self._limit)
        progress = self._mesh.amend_progress(progress) if self._mesh else progress
        if self.result:
            progress.transfers["delivered" if self.result.ok else "failed"] = 1
        return progress

    def measured(self) -> Topology:
        return measured_table(self._members)

    @property
    def _running(self) -> bool:
        return self._life.allows(SourceTrigger.ABORT)

    def _close(self) -> None:
        self._life.fire(SourceTrigger.END_ANNOUNCED)
        self.drops |= self.queue.dropped
        result = self._summary.result(self._error, self._ended_at - self._started_at, self._limit)
        result = self._mesh.amend_result(result) if self._mesh else result
        self.result = replace(result, dropped=dict(self.drops))

    # As a mesh.

    def _needs_mesh(self, now: float) -> bool:
        waiting, age = self.state is SourceState.JOINING, now - self._launched_at
        if waiting and not self._join.waiting:
            age = params.NEVER
        return needs_mesh(self._options, self._members, self._epochs.newest, waiting, age, now)

    def _become_mesh(self, now: float) -> "MeshSource":
        from mwncast_node.protocol.source.mesh import Handover, MeshSource

        waiting_until = self._join.patient_until if self.state is SourceState.JOINING else None
        status = structs.replace(self._status(now), number=self._announcer.number + 1)
        handover = Handover(status, self._epochs.max_payload, waiting_until)
        self._mesh = MeshSource(
            self._builder, self.tx, self.queue, self._options, self._members, handover, self._timeout,
            self._random, self.events, self.jobs, now,
        )  # fmt: skip
        if self._hurried:
            self._mesh.stop_waiting()
        self.rx.attach(self.transfer, self._mesh)
        self._timers.stop(Timer.JOIN_CHECK, Timer.SEND, Timer.ANNOUNCE)
        return self._mesh

    def _poll_mesh(self, mesh: "MeshSource", blocked: bool, now: float) -> list[Transmit]:
        try:
            mesh.poll(blocked, now)
            if self.state is SourceState.JOINING and mesh.phase is not Phase.GATHERING:
                self._life.fire(SourceTrigger.START)
                self._started_at = now
                self.events += self._summary.start_events(forecast=False)
            if self._timers.expired(Timer.REVIEW, now):
                self._timers.set(Timer.REVIEW, now + params.CHECK_INTERVAL)
                self._advisor.warn_of_drops()
                self._review_input(now)
                if self.state is SourceState.JOINING:
                    self._check_wait(mesh.joined_at, now)
                else:
                    self._finish_if_over(mesh.drained, mesh.passes, now)
        except MwncastError as error:
            self._end(SourceTrigger.ABORT, str(error), now)
        if self._life.allows(SourceTrigger.END_ANNOUNCED) and not mesh.announcing_end:
            self._close()
        return self.tx.emit(0, now)

    # Reports.

    def _on_report(self, report: Report, now: float) -> None:
        if self.queue.offer.kind is not Kind.FILES and self._members.finished_before(report):
            # Its reader has had this stream, and is waiting for the next.
            self._announcer.confirmed.add([report.node])
            return
        known = self._members.find(report.node)
        before = known.report if known else None
        overloaded = before is not None and self._overloaded_between(before, report)
        member = self._members.on_report(report, now, overloaded)
        if member is None:
            if known is None:
                self.drops["too_many_nodes" if report.node else "implausible"] += 1
            return
        self._round_trips.on_report(report, now)
        self._members.expect_report(member, self._report_seconds(now), self._round_trips.seconds, now)
        self._announcer.answer(member, self._epochs.involves)
        if member.reporting and member.max_datagram and self._shrink(member.max_datagram, member.label):
            self._members.forget_links(member)
        if member.pending and self._epochs.reaches(member.label):
            self.queue.request(report)
        if before is None or before.state is not report.state:
            # Review soon, but let the reports of a crowd gather first.
            self._timers.set_no_later(
                Timer.REVIEW, now + len(self._members) * params.REVIEW_TIME_PER_NODE / 2
            )
            self._announce_timer.on_news(now)
        overran = before is not None and report.overruns > before.overruns
        self._report_interval.on_report(report)
        wanted = member.pending or any(each.pending for each in self._members)
        self._rate.on_report(member, (self.name, *self._epochs.relays), overran, wanted, now)
        if self._rate.started and self._rate.on_fast_path:
            # This report may end the round, and the next review may be several rounds away.
            self._rate.review(self._report_interval.busy, self._round_trips.seconds, now)
        if (decision := self._epochs.decision) and before and member.pending and not overran:
            self._slowdown.on_backlog(report, decision.tuning, self._encoder.slot)
            self._slowdown.on_loss(before, report, decision.tuning, self._encoder.window.head, overloaded)
        if overran and self._options.rate:
            self._notices.on_overrun(member.label, self._options.rate)
        release_pipe(self.queue, self._members)

    def _overloaded_between(self, before: Report, report: Report) -> bool:
        """A node that hears no symbol keeps its old slot, so for it only the present counts."""
        if report.slot > before.slot:
            return self._rate.overloaded_after(before.slot)
        return self.state is SourceState.SENDING and self._rate.overloaded_after(self._encoder.slot - 1)

    def _shrink(self, size: int, whose: str) -> bool:
        """Fit datagrams to this size, and say whether they were larger. They never grow again."""
        size = max(size, MIN_DATAGRAM)
        if size >= self._datagram:
            return False
        self._datagram = size
        (self._mesh or self._epochs).shrink(size - self._symbol_overhead)
        message = f"{whose} takes datagrams of only {size} bytes: packets shrink to fit"
        self.events.append(Event("mtu", message, details={"datagram": size}))
        return True

    def _report_seconds(self, now: float) -> float:
        """Reports need only show that nodes are alive when nothing has happened for a while.

        Before the start, nodes report their news unasked. A released one does not.
        """
        paused = self._announce_timer.age(now) > params.QUIET_AFTER and self.state is not SourceState.SENDING
        unasked = self.state is SourceState.JOINING and len(self._members) and not self._released
        return self._report_interval.quiet if paused or unasked else self._report_interval.busy

    # Sending.

    def _start(self, now: float) -> None:
        self._life.fire(SourceTrigger.START)
        self._started_at = self._busy_at = now
        self._announce_timer.on_news(now)
        self._timers.stop(Timer.JOIN_CHECK)
        # The rate cannot rise while a node that missed the start keeps to the long interval between reports.
        self._announcer.repeat_urgently(START_REPEATS if self._rate.on_fast_path else 1)
        self.events += self._summary.start_events()
        self._review(now)

    def _send(self, now: float, blocked: bool) -> list[Transmit]:
        self._epochs.follow(self._rate.slot_rate, self._started_at, now)
        if self._options.adaptive and self._options.load is None:
            # What a probe adds to the rate is likely to be dropped, so it carries no more packets.
            self._encoder.slow_down(self._slowdown.factor(self._encoder.slot) / self._rate.surplus)
        if transmits := self._sender.send(blocked, now):
            release_pipe(self.queue, self._members)
        if self.state is SourceState.IDLE and not self._encoder.idle:
            self._life.fire(SourceTrigger.WINDOW_OPENED)
        elif self.state is SourceState.SENDING and self._encoder.idle:
            self._life.fire(SourceTrigger.WINDOW_CLOSED)
            self._announcer.repeat_urgently(IDLE_REPEATS)
            self._timers.set(Timer.REVIEW, now)
        return transmits

    # The review.

    def _review(self, now: float) -> None:
        members, (shortest, longest) = self._members, params.REVIEW_INTERVALS
        wanted = max(len(members) * params.REVIEW_TIME_PER_NODE, self._report_seconds(now) / 10)
        self._timers.set(Timer.REVIEW, now + min(longest, max(shortest, wanted)))
        if self._timers.expired(Timer.CALL, now):
            pause = 10 * announce_interval.urgent(self._rate.pacer.rate, 1) + self._round_trips.seconds / 2
            self._timers.set(Timer.CALL, now + pause)
            self._announcer.called.add(members.review(now)[:MAX_CALLED])
        self._relay_count = sum(member.can_send(now) for member in members)
        reporting = [member for member in members if member.reporting]
        self._round_trips.keep_only(member.report.node for member in reporting)
        self._released = any(not member.revision for member in reporting)
        self._rate.review(self._report_interval.busy, self._round_trips.seconds, now)
        settled = not self._rate.steering and self._encoder.slots >= params.SETTLING_SLOTS
        waiting = self.state is SourceState.JOINING
        rate = self._announce_timer.control_rate(now) * (
            SEEKING_REPORTS if self._rate.seeking and not waiting else 1
        )
        before = self._report_interval.busy
        age = None if waiting else now - self._started_at
        reporters = max(len(reporting), members.missing)
        self._report_interval.update(reporters, rate, settled, self._rate.on_fast_path, age)
        if self._report_interval.busy < before / 2 and before > params.SENDING_ANNOUNCE_INTERVALS[1]:
            self._announcer.repeat_urgently(1)
        self._advisor.warn_of_drops()
        self._review_input(now)
        if self.state is SourceState.JOINING:
            self._check_wait(self._announce_timer.news_at, now)
            return
        if self._options.feedback:
            self._adapt(now)
        drained = self.queue.ended and not self.queue.ready and self._encoder.idle
        self._finish_if_over(drained, self._sender.passes, now)

    def _check_wait(self, news_at: float, now: float) -> None:
        self._notices.review_wait(self._summary.awaited, now)
        if self._timeout and now - news_at > self._timeout:
            why = self._summary.absentees() or "the transfer did not start"
            self._end(SourceTrigger.ABORT, f"timed out waiting: {why}", now)

    def _review_input(self, now: float) -> None:
        """Raises TransferError if the disk has stalled for longer than the user allows."""
        queue = self.queue
        stalled_for = 0.0 if queue.stalled_since is None else now - queue.stalled_since
        self._notices.review_disk(stalled_for)
        if stalled_for > params.DISK_STALL_TIME:
            self._limit = Limit(self.name, "disk")
        if stalled_for > (self._timeout or params.NEVER):
            raise TransferError(f"the disk of {self.name} gave nothing for {self._timeout:g} s")
        if isinstance(queue, LiveQueue):
            queue.expire(now)
            self.drops |= queue.dropped
            if self._mesh and self.state is not SourceState.JOINING:
                self._notices.review_live_input(queue, *self._mesh.packet_cost, now)
            elif self.state is not SourceState.JOINING:
                bits_a_packet = 8 * self._rate.slot_bytes / self._encoder.speed
                self._notices.review_live_input(queue, self._encoder.size, bits_a_packet, now)

    def _adapt(self, now: float) -> None:
        epochs, limit = self._epochs, self._rate.limit
        # Nodes that finish change the table, which is no reason for a new plan with so little left to send.
        packets = min(self._encoder.window.width, ceil(END_GAME_SLOTS * self._encoder.speed))
        if not self.queue.nearly_done(packets * self._encoder.size):
            self._busy_at = now
        steady = self._rate.inquiring or 0 < now - self._busy_at < params.END_GAME_TIME
        self._members.review_table(self._sender.sent_at, self._round_trips.seconds, now)
        misled = any(member.table_doubted and member.deaf for member in self._members)
        epochs.review(self._rate.slot_rate, steady and not misled, now)
        self._searching = any(member.pending and not epochs.reaches(member.label) for member in self._members)
        self._prober.review(
            self._searching,
            self.state is SourceState.SENDING and not self._rate.inquiring,
            epochs.relays,
            now,
        )
        limit = slow_reader(self.queue, self._members) or limit
        if self.state is SourceState.SENDING or limit.cause == "reader":
            self._limit = limit
        if epochs.decision:
            self._eviction.review(epochs.decision, self._rate.pacer.rate, limit, self._started_at, now)
        # A node that was given up on no longer holds a pipe back.
        release_pipe(self.queue, self._members)

    def _finish_if_over(self, drained: bool, passes: int, now: float) -> None:
        if finished(
            self._options, self.queue, self._members, drained, passes, self._timeout, now - self._started_at
        ):
            self._end(SourceTrigger.FINISH, self._summary.shortfall(), now)
        else:
            self._notices.review_wait(self._summary.still_awaited, now)

    def _end(self, trigger: SourceTrigger, error: str | None, now: float) -> None:
        """Begin to announce the end, unless that has begun already."""
        if not self._life.allows(trigger):
            return
        if self.state is SourceState.JOINING:
            self._started_at = now
        self._life.fire(trigger)
        self._error, self._ended_at = error, now
        self._timers.stop(Timer.JOIN_CHECK, Timer.REVIEW, Timer.SEND)
        if self._mesh:
            self._mesh.end(ANNOUNCED_AS[self.state], error if trigger is SourceTrigger.ABORT else None, now)
            return
        self._encoder.close()
        self._announcer.dismissed.add(member.report.node for member in self._members if member.dismissal)
        self._announcer.repeat_urgently(
            end_repeats(self._members, self._epochs.typical, self._options.feedback)
        )

    # Announcements.

    def _set_announce_timer(self, now: float) -> None:
        senders = 1 + len(self._epochs.relays)
        self._timers.set(Timer.ANNOUNCE, self._announce_timer.due(self.state, senders, self._released, now))

    def _announce(self, now: float) -> list[Transmit]:
        sending = self.state is SourceState.SENDING
        if not self._options.feedback:
            self._announcer.resend_plan()
        slot, probe_size = self._encoder.slot if sending else 0, self._epochs.max_payload + SYMBOL_OVERHEAD
        self.tx.queue(self._announcer.announce(self._status(now), slot, probe_size, now))
        self._round_trips.on_announcement(self._announcer.number, now)
        before = self.tx.sent_bytes
        transmits = self.tx.emit(0, now)
        if self.state is not SourceState.JOINING:
            self._rate.pacer.spend(self.tx.sent_bytes - before)
        return transmits

    def _status(self, now: float) -> Announce:
        waiting = self.state is SourceState.JOINING and self._join.waiting
        seeking = waiting or self._searching or self._members.missing > 0
        return self._status_builder.build(
            self.state,
            self._error,
            self._report_seconds(now) if self._options.feedback else 0.0,
            self._relay_count,
            self._announce_timer.volunteers(seeking, now) if self._running else 0,
        )
