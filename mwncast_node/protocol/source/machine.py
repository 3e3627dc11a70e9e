"""The source: wait for the nodes, send until each has everything or is given up on, then say so."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, log
from random import Random
from typing import TYPE_CHECKING

from msgspec import structs

from mwncast_node.errors import InputError, MwncastError, TransferError
from mwncast_node.planning.model import Topology
from mwncast_node.protocol import params
from mwncast_node.protocol.advice import Advisor
from mwncast_node.protocol.congestion.controller import SendLimits
from mwncast_node.protocol.dataplane.encoder import SymbolEncoder
from mwncast_node.protocol.lifecycle import Lifecycle
from mwncast_node.protocol.machine import Machine
from mwncast_node.protocol.results import Event, Limit, Progress
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.announcer import Announcer, announce_interval
from mwncast_node.protocol.source.epochs import EpochSwitch
from mwncast_node.protocol.source.eviction import Eviction
from mwncast_node.protocol.source.join import JoinPhase
from mwncast_node.protocol.source.members import Member, MemberTable
from mwncast_node.protocol.source.notices import SourceNotices
from mwncast_node.protocol.source.replanner import measured_table
from mwncast_node.protocol.source.report_interval import ReportInterval
from mwncast_node.protocol.source.send_queue import FileQueue, LiveQueue, PipeQueue, SendQueue
from mwncast_node.protocol.source.send_rate import SendRate
from mwncast_node.protocol.source.states import ANNOUNCED_AS, TRANSITIONS, SourceState, SourceTrigger
from mwncast_node.protocol.source.summary import SourceSummary
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.datagrams import Transmit
from mwncast_node.protocol.wire.frames import (
    REPORT_CHANNEL,
    SEAL_OVERHEAD,
    SYMBOL_OVERHEAD,
    Announce,
    ControlFrame,
    Kind,
    Probing,
    Report,
    State,
    clip,
)
from mwncast_node.protocol.wire.limits import MIN_DATAGRAM

if TYPE_CHECKING:
    from mwncast_node.protocol.wire.protection import PacketProtection

IDLE_REPEATS = 3
"""How many times the source announces that its window closed."""
END_REPEATS = (3, 40)
END_MISS_RISK = 1e-4
"""It announces the end until a node on the worst link has only this chance of missing it, within bounds."""
MAX_CALLED = 64
"""Overdue nodes that one review calls."""
CPU_BOUND_BATCH = 170
"""A source that finds this many slots due at once is late. Its CPU limits it, and not the pacer."""
FULL_PIPE_BYTES = 1 << 16
"""With less than this free in a pipe's history, the slowest reader is what limits the source."""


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

        self._life = Lifecycle(TRANSITIONS, SourceState.JOINING)
        self._timers = TimerTable()
        self._members = members = MemberTable(name, options, self.events)
        self._announcer = Announcer(builder, random)
        self._encoder = SymbolEncoder(self.transfer, builder.node, queue, random.getrandbits(32), first_slot)
        self.tx.attach(self._encoder)
        self._rate = SendRate(name, options, stream, now)
        self._report_interval = ReportInterval(self._rate.automatic)
        self._epochs = EpochSwitch(
            options, queue.offer, datagram - self._symbol_overhead, seed & 0xFFFFFFFF,
            members, self._announcer, self._encoder, self.events, self.jobs,
        )  # fmt: skip
        self._join = JoinPhase(
            options, members, self._epochs, self._announcer, self._timers, bool(protection), now
        )
        self._eviction = Eviction(options, timeout, members, queue)
        self._advisor = Advisor(self.drops, self.events)
        self._notices = SourceNotices(name, self.events, self._timers)
        self._summary = SourceSummary(
            options, queue, members, self._encoder, self._rate, self._epochs, self._join, self._advisor
        )

        self._error: str | None = None
        self._limit: Limit | None = None
        self._passes = 0
        self._started_at = self._ended_at = self._sent_at = now
        self._news_at = now
        """When a node last joined or changed its state."""
        self._relay_count = 0
        self._searching = False
        """Whether no known link reaches some node that needs data."""
        self._timers.set(Timer.REVIEW, now)

    @property
    def state(self) -> SourceState:
        return self._life.state

    def channels(self) -> Sequence[int]:
        return (REPORT_CHANNEL,) if self._options.feedback else ()

    def tuned(self, slot: int) -> int | None:
        return 0

    def set_max_datagram(self, size: int) -> None:
        self._shrink(size, "this host")

    def on_control(self, frame: ControlFrame, now: float) -> None:
        if frame.transfer != self.transfer:
            self.drops["foreign"] += 1
        elif isinstance(frame.body, Report) and self._running:
            self._on_report(frame.body, now)

    def poll(self, now: float, blocked: bool = False) -> list[Transmit]:
        transmits: list[Transmit] = []
        if self.state is SourceState.CLOSED:
            return transmits
        try:
            if self._timers.expired(Timer.REVIEW, now):
                self._review(now)
            if self.state is SourceState.JOINING and self._join.ready(self._rate.slot_rate, now):
                self._start(now)
            if self.state in (SourceState.SENDING, SourceState.IDLE):
                transmits = self._send(now, blocked)
        except MwncastError as error:
            self._end(SourceTrigger.ABORT, str(error), now)
        self._set_announce_timer(now)
        if self._timers.expired(Timer.ANNOUNCE, now):
            transmits += self._announce(now)
            self._set_announce_timer(now)
        self._set_send_timer()
        if self._life.allows(SourceTrigger.END_ANNOUNCED) and not self._announcer.repeating:
            self._life.fire(SourceTrigger.END_ANNOUNCED)
            self.drops |= self.queue.dropped
            result = self._summary.result(self._error, self._ended_at - self._started_at, self._limit)
            self.result = replace(result, dropped=dict(self.drops))
        return transmits

    def deadline(self) -> float:
        return self._timers.next_expiry()

    def stop(self, reason: str, now: float) -> None:
        if self._options.loop and self._passes > self._options.passes:
            # Being stopped is the only way for a loop to end.
            self._end(SourceTrigger.FINISH, None, now)
        else:
            self._end(SourceTrigger.ABORT, reason, now)

    def progress(self) -> Progress:
        if self.state is SourceState.JOINING:
            return self._summary.progress("waiting", self._limit)
        progress = self._summary.progress("finished" if self.result else "transferring", self._limit)
        if self.result:
            progress.transfers["delivered" if self.result.ok else "failed"] = 1
        return progress

    def measured(self) -> Topology:
        return measured_table(self._members)

    @property
    def _running(self) -> bool:
        return self._life.allows(SourceTrigger.ABORT)

    # Reports.

    def _on_report(self, report: Report, now: float) -> None:
        if self.queue.offer.kind is not Kind.FILES and self._members.finished_before(report):
            # Its reader has had this stream, and is waiting for the next.
            self._announcer.confirmed.add([report.node])
            return
        known = self._members.find(report.node)
        before = known.report if known else None
        member = self._members.on_report(report, now)
        if member is None:
            if known is None:
                self.drops["too_many_nodes" if report.node else "implausible"] += 1
            return
        in_use = self.state is SourceState.SENDING and member.label in self._epochs.relays
        self._members.expect_report(member, self._report_interval.seconds(self._quiet(now), in_use), now)
        self._answer(member)
        if member.reporting and member.max_datagram and self._shrink(member.max_datagram, member.label):
            self._members.forget_links(member)
        if member.pending and self._epochs.reaches(member.label):
            self.queue.request(report)
        if before is None or before.state is not report.state:
            # Review soon, but let the reports of a crowd gather first.
            self._timers.set_no_later(
                Timer.REVIEW, now + len(self._members) * params.REVIEW_TIME_PER_NODE / 2
            )
            self._news_at = now
        overran = before is not None and report.overruns > before.overruns
        self._report_interval.on_report(report)
        self._rate.on_report(member, overran, now)
        if overran and self._options.rate:
            self._notices.on_overrun(member.label, self._options.rate)
        self._release_pipe()

    def _answer(self, member: Member) -> None:
        report, announcer = member.report, self._announcer
        if member.dismissal:
            announcer.dismissed.add([report.node])
        elif not report.answered:
            settled = report.state in (State.DONE, State.FAILED)
            (announcer.confirmed if settled else announcer.welcomed).add([report.node])
        if member.reporting and report.epoch < announcer.epoch:
            announcer.resend_plan()

    def _shrink(self, size: int, whose: str) -> bool:
        """Fit datagrams to this size, and say whether they were larger. They never grow again."""
        size = max(size, MIN_DATAGRAM)
        if size >= self._datagram:
            return False
        self._datagram = size
        self._epochs.shrink(size - self._symbol_overhead)
        message = f"{whose} takes datagrams of only {size} bytes: packets shrink to fit"
        self.events.append(Event("mtu", message, details={"datagram": size}))
        return True

    def _quiet(self, now: float) -> bool:
        """Whether nothing has happened for so long that reports need only show that nodes are alive."""
        paused = now - max(self._sent_at, self._news_at) > params.QUIET_AFTER
        return paused and self.state is not SourceState.SENDING and not self._join.measuring(now)

    # Sending.

    def _start(self, now: float) -> None:
        self._life.fire(SourceTrigger.START)
        self._started_at = self._sent_at = self._news_at = now
        self._timers.stop(Timer.JOIN_CHECK)
        self._timers.set(Timer.REVIEW, now)
        self.events += self._summary.start_events()

    def _send(self, now: float, blocked: bool) -> list[Transmit]:
        encoder, rate, queue = self._encoder, self._rate, self.queue
        self._epochs.follow(rate.slot_rate, self._started_at, now)
        rate.set_slot_bytes(encoder.size + SYMBOL_OVERHEAD + self.tx.overhead)
        self._begin_pass()
        allowed, before = rate.pacer.allowance(now, rate.slot_bytes), encoder.slot
        transmits: list[Transmit] = []
        if blocked:
            self._timers.set(Timer.SEND_RETRY, now + params.SEND_RETRY_DELAY)
        elif allowed >= rate.pacer.batch(rate.slot_bytes):
            transmits = self.tx.emit(allowed, now)
            # Files may have nothing for the moment, such as a digest that is still being computed.
            self._timers.set(Timer.SEND_RETRY, now + (0.0 if transmits else params.SEND_RETRY_DELAY))
        if sent := encoder.slot - before:
            self._sent_at = now
            rate.on_sent(encoder.slot, sent, queue.ready, now)
            self._release_pipe()
        limits = SendLimits.SOCKET if blocked else SendLimits.NONE
        if not queue.ready or queue.stalled_since is not None:
            limits |= SendLimits.APPLICATION
        elif sent == allowed < CPU_BOUND_BATCH:
            limits |= SendLimits.PACER
        rate.on_limited(limits)
        if self.state is SourceState.IDLE and not encoder.idle:
            self._life.fire(SourceTrigger.WINDOW_OPENED)
        elif self.state is SourceState.SENDING and encoder.idle:
            self._life.fire(SourceTrigger.WINDOW_CLOSED)
            self._announcer.repeat_urgently(IDLE_REPEATS)
            self._timers.set(Timer.REVIEW, now)
        return transmits

    def _set_send_timer(self) -> None:
        if self.state in (SourceState.SENDING, SourceState.IDLE):
            paced = self._rate.pacer.next_batch(self._rate.slot_bytes)
            self._timers.set(Timer.SEND, max(self._encoder.due(), paced, self._timers[Timer.SEND_RETRY]))

    def _begin_pass(self) -> None:
        """With nobody to ask for bytes, a one-way source queues them all itself."""
        options, queue = self._options, self.queue
        due = not options.feedback and (options.loop or self._passes < options.passes)
        if due and isinstance(queue, FileQueue) and self._encoder.idle and not queue.ready:
            self._passes += 1
            queue.begin_pass()

    def _release_pipe(self) -> None:
        if isinstance(self.queue, PipeQueue):
            held = (member.report.held for member in self._members if member.pending)
            self.queue.release(min(held, default=self.queue.written))

    # The review.

    def _review(self, now: float) -> None:
        members, (shortest, longest) = self._members, params.REVIEW_INTERVALS
        wanted = max(
            len(members) * params.REVIEW_TIME_PER_NODE, self._report_interval.seconds(self._quiet(now)) / 10
        )
        self._timers.set(Timer.REVIEW, now + min(longest, max(shortest, wanted)))
        # Only after every other announcement, or calls would keep announcements urgent without a break.
        if self._announcer.number % 2:
            self._announcer.called.add(members.review(now)[:MAX_CALLED])
        self._relay_count = sum(member.can_send(now) for member in members)
        self._rate.review(self._report_interval.busy, now)
        reporters = max(sum(member.reporting for member in members), members.missing)
        self._report_interval.update(reporters, self._rate.pacer.rate, self._encoder.slots)
        self._advisor.warn_of_drops()
        self._review_input(now)
        if self.state is SourceState.JOINING:
            if self._timeout and now - self._news_at > self._timeout:
                why = self._summary.absentees() or "the transfer did not start"
                self._end(SourceTrigger.ABORT, f"timed out waiting: {why}", now)
            return
        if self._options.feedback:
            self._adapt(now)
        if self._finished(now):
            self._end(SourceTrigger.FINISH, self._summary.shortfall(), now)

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
            if self.state is not SourceState.JOINING:
                bits_a_packet = 8 * self._rate.slot_bytes / self._encoder.window.speed
                self._notices.review_live_input(queue, self._encoder.size, float(bits_a_packet), now)

    def _adapt(self, now: float) -> None:
        epochs, limit = self._epochs, self._rate.limit
        epochs.review(self._rate.slot_rate, now)
        self._searching = any(member.pending and not epochs.reaches(member.label) for member in self._members)
        if isinstance(self.queue, PipeQueue) and self.queue.free < FULL_PIPE_BYTES:
            pending = (member for member in self._members if member.pending)
            if slowest := min(pending, key=lambda member: member.report.held, default=None):
                limit = Limit(slowest.label, "reader")
        if self.state is SourceState.SENDING or limit.cause == "reader":
            self._limit = limit
        if epochs.decision:
            self._eviction.review(epochs.decision, self._rate.pacer.rate, limit, self._started_at, now)
        # A node that was given up on no longer holds a pipe back.
        self._release_pipe()

    def _finished(self, now: float) -> bool:
        queue, options, members = self.queue, self._options, self._members
        drained = queue.ended and not queue.ready and self._encoder.idle
        if not options.feedback:
            return drained and not options.loop and (self._passes >= options.passes or not queue.offer.size)
        if any(member.pending for member in members):
            return False
        wanted = any(member.report.state is not State.RELAYING for member in members)
        patience = min(params.SILENCE_TIMEOUT, self._timeout or params.NEVER)
        if (members.missing or not wanted) and now - self._started_at < patience:
            return False
        # A live stream goes on for whoever joins next.
        return drained or not queue.offer.max_delay_ms

    def _end(self, trigger: SourceTrigger, error: str | None, now: float) -> None:
        """Begin to announce the end, unless that has begun already."""
        if not self._life.allows(trigger):
            return
        if self.state is SourceState.JOINING:
            self._started_at = now
        self._life.fire(trigger)
        self._error, self._ended_at = error, now
        self._timers.stop(Timer.JOIN_CHECK, Timer.REVIEW, Timer.SEND)
        self._encoder.close()
        self._announcer.dismissed.add(member.report.node for member in self._members if member.dismissal)
        self._announcer.repeat_urgently(self._end_repeats())

    def _end_repeats(self) -> int:
        decision, (fewest, most) = self._epochs.typical, END_REPEATS
        links = (member.links.get(self.name) for member in self._members if member.reporting)
        prps = [link.lower_bound for link in links if link and link.lower_bound]
        # Nobody can tell a one-way source that its links are worse than it was told.
        prps += [decision.plan.capacity if decision else 0.0, 1.0 if self._options.feedback else 0.6]
        worst = min(0.99, min(filter(None, prps)) if decision else 0.6)
        return min(most, max(fewest, ceil(log(END_MISS_RISK) / log(1 - worst))))

    # Announcements.

    def _set_announce_timer(self, now: float) -> None:
        quiet = now - self._sent_at > params.QUIET_AFTER
        interval = announce_interval(self.state, self._rate.slot_rate, self._join.measuring(now), quiet)
        self._timers.set(Timer.ANNOUNCE, self._announcer.due(interval))

    def _announce(self, now: float) -> list[Transmit]:
        options, sending = self._options, self.state is SourceState.SENDING
        slot = self._encoder.slot if sending else 0
        if not options.feedback:
            self._announcer.resend_plan()
        self.tx.queue(self._announcer.announce(self._status(now), slot, now))
        newcomers = self.state is SourceState.JOINING or (
            self.state is SourceState.IDLE and now - self._news_at < params.NEWCOMER_PROBE_TIME
        )
        relayed = sending and self._epochs.relays and options.adaptive
        wanted = newcomers or relayed or (self._searching and self._running)
        if options.feedback and wanted and self._timers.expired(Timer.PROBE, now):
            pause = params.SEARCH_PROBE_INTERVAL if self._searching else params.SOURCE_PROBE_INTERVAL
            self._timers.set(Timer.PROBE, now + (params.NEWCOMER_PROBE_INTERVAL if newcomers else pause))
            self.tx.queue(self._announcer.probe_burst(slot))
        before = self.tx.sent_bytes
        transmits = self.tx.emit(0, now)
        if sending:
            self._rate.pacer.spend(self.tx.sent_bytes - before)
        return transmits

    def _status(self, now: float) -> Announce:
        window, offer = self._encoder.window, self.queue.offer
        interval = self._report_interval.seconds(self._quiet(now)) if self._options.feedback else 0
        return Announce(
            number=0,
            hops=0,
            source=self.name,
            phase=ANNOUNCED_AS[self.state],
            offer=structs.replace(offer, label=clip(offer.label)),
            extent=self.queue.extent(),
            slot=self._encoder.slot,
            head=window.head,
            floor=window.floor,
            window=window.width,
            speed_ppm=round(window.speed * 1_000_000),
            slot_rate=min(0xFFFFFFFF, round(self._rate.slot_rate)),
            report_ms=round(interval * 1000),
            relays=self._relay_count,
            probing=self._probing(),
            room=self._epochs.max_payload,
            reason=clip(self._error or "") if self.state is SourceState.ABORTING else "",
        )

    def _probing(self) -> Probing:
        options = self._options
        if not options.feedback or options.channel_count == 1:
            return Probing.NEVER
        if self.state is SourceState.JOINING:
            return Probing.EAGERLY if self._join.unlisted() else Probing.NEVER
        if self._searching and self._running:
            return Probing.EAGERLY
        return Probing.SOMETIMES if options.adaptive and self.state is SourceState.SENDING else Probing.NEVER
