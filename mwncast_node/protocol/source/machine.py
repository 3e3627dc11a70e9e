"""The source: gather the nodes, send until each has everything or is given up on, then say so."""

from collections.abc import Sequence
from functools import partial
from random import Random

from msgspec.structs import replace

from mwncast_node.coding import BACKEND
from mwncast_node.errors import InputError, MwncastError
from mwncast_node.planning.model import MAX_NODES, Topology
from mwncast_node.protocol.dataplane.encoder import SymbolEncoder
from mwncast_node.protocol.machine import NEVER, SILENCE, Arrival, ControlFrameBuilder, Event, Machine
from mwncast_node.protocol.results import Limit, NodeStatus, Progress, SendResult
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.announcer import Announcer
from mwncast_node.protocol.source.epochs import EpochSwitch
from mwncast_node.protocol.source.eviction import Eviction
from mwncast_node.protocol.source.join import JoinPhase
from mwncast_node.protocol.source.members import Member, MemberTable
from mwncast_node.protocol.source.replanner import measured_table
from mwncast_node.protocol.source.send_queue import FileQueue, PipeQueue, SendQueue
from mwncast_node.protocol.source.send_rate import SendRate
from mwncast_node.protocol.storage import Kind
from mwncast_node.protocol.wire.frames import (
    REPORT_CHANNEL,
    SEAL_OVERHEAD,
    SYMBOL_OVERHEAD,
    Announce,
    ControlFrame,
    Frame,
    Phase,
    Probing,
    Report,
    State,
    clip,
    pack,
)
from mwncast_node.protocol.wire.symbols import Heard
from mwncast_node.text import listing, si

QUIET_AFTER = 0.5
"""Seconds of idleness after which announcements and reports slow to a heartbeat."""


class Source(Machine):
    """`ids` draws the transfer's id, which must differ between runs; `seed` drives all that may repeat."""

    def __init__(
        self,
        name: str,
        supply: SendQueue,
        options: SendOptions,
        *,
        ids: Random,
        now: float,
        seed: int = 0,
        datagram: int = 1472,
        headers: int = 28,
        keyed: bool = False,
        timeout: float | None = None,
        first_slot: int = 1,
    ) -> None:
        super().__init__(name)
        if supply.offer.kind is not Kind.FILES and (options.passes > 1 or options.loop):
            raise InputError("--passes and --loop are for files: a stream cannot be read again")
        self.transfer = ids.randrange(1, 1 << 32)
        self.supply = supply
        self._options = options
        self._timeout = timeout
        self._extra = headers + SEAL_OVERHEAD * keyed
        self._room = datagram - SYMBOL_OVERHEAD - SEAL_OVERHEAD * keyed
        voice, random = ControlFrameBuilder(self.transfer, ids.randrange(1, 1 << 32), name), Random(seed)
        self._roster = MemberTable(name, options.topology, self.events)
        self._announcer = Announcer(voice, random)
        self._transmitter = SymbolEncoder(voice, supply, random.getrandbits(32), first_slot)
        self._throttle = SendRate(name, options, supply.offer.kind is not Kind.FILES, now)
        self._director = EpochSwitch(
            options, supply.offer, self._room, seed & 0xFFFFFFFF,
            self._roster, self._announcer, self._transmitter, self.events, self.jobs,
        )  # fmt: skip
        self._gathering = JoinPhase(options, self._roster, self._director, self._announcer, keyed, now)
        self._stragglers = Eviction(options, timeout, self._roster, supply)
        self._phase = Phase.GATHERING
        self._error: str | None = None
        self._passes = 0
        self._started_at = self._ended_at = self._sent_at = self._review_at = self._probe_at = now
        self._waiting_since = now
        self._retry_at = 0.0
        self._limit: Limit | None = None
        self._relay_count = 0
        self._stale = False
        self._slow: set[str] = set()

    def channels(self) -> Sequence[int]:
        return (REPORT_CHANNEL,) if self._options.feedback else ()

    def tuned(self, slot: int) -> int | None:
        return 0

    def receive(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        for frame in frames:
            if frame.transfer != self.transfer or not isinstance(frame, ControlFrame):
                self.drops["foreign"] += 1
            elif isinstance(frame.body, Report) and self._phase < Phase.ENDED:
                self._hear(frame.body, now)

    def poll(self, now: float, blocked: bool = False) -> list[Heard]:
        frames: list[Heard] = []
        try:
            if now >= self._review_at and self._phase < Phase.ENDED:
                self._review(now)
            if self._phase is Phase.GATHERING and self._gathering.over(self._throttle.slot_rate, now):
                self._start(now)
            if self._phase in (Phase.SENDING, Phase.IDLE):
                frames = self._send(now, blocked)
        except MwncastError as error:
            self._abort(str(error), now)
        if now >= self._announcer.due(self._period(now)):
            frames += self._announce(now)
        if self._phase >= Phase.ENDED and not self._announcer.hurrying:
            self.result = self._outcome()
        return frames

    def deadline(self) -> float:
        due = self._announcer.due(self._period(self._review_at))
        if self._phase >= Phase.ENDED:
            return due
        if self._phase is Phase.GATHERING:
            return min(due, self._review_at, self._gathering.deadline)
        data = max(
            self._transmitter.due(), self._throttle.pacer.next_batch(self._throttle.frame), self._retry_at
        )
        return min(due, self._review_at, data)

    def stop(self, reason: str, now: float) -> None:
        if self._options.loop and self._passes > self._options.passes and self._phase < Phase.ENDED:
            # Being stopped is the only way for a loop to end.
            self._end(Phase.ENDED, None, now)
        else:
            self._abort(reason, now)

    def _abort(self, reason: str, now: float) -> None:
        if self._phase < Phase.ENDED:
            self._end(Phase.ABORTED, reason, now)

    def progress(self) -> Progress:
        offer, nodes = self.supply.offer, self._nodes()
        held = [member.report.held for member in self._roster if member.pending]
        decision = self._director.decision
        return Progress(
            "waiting" if self._phase is Phase.GATHERING else "finished" if self.result else "transferring",
            offer.label,
            min(held, default=min(self.supply.bytes, offer.size or self.supply.bytes)),
            offer.size if offer.kind is Kind.FILES else None,
            self._transmitter.slots,
            sum(node.lost for node in nodes.values()),
            float(self._transmitter.window.speed) if decision else 0.0,
            self._throttle.pacer.rate,
            self._limit,
            decision.bottleneck if decision else None,
            nodes,
        )

    def measured(self) -> Topology:
        return measured_table(self._roster, list(self._roster))

    def _hear(self, report: Report, now: float) -> None:
        known = self._roster.find(report.node)
        before = known.report if known else None
        member = self._roster.hear(report, now)
        if member is None:
            if known is None:
                self.drops["too_many_nodes" if report.node else "implausible"] += 1
            return
        member.due_at = now + 0.2 + 2.5 * self._interval_of(member, now)
        if member.dismissal:
            self._announcer.dismissed.add([report.node])
        elif not report.answered:
            settled = report.state in (State.DONE, State.FAILED)
            (self._announcer.confirmed if settled else self._announcer.welcomed).add([report.node])
        if member.pending:
            self.supply.request(report)
        if before is None or before.state is not report.state:
            self._review_at = min(self._review_at, now + len(self._roster) * 1e-4)
            self._waiting_since = now
        self._stale |= member.reporting and report.epoch < self._announcer.epoch
        overran = before is not None and report.overruns > before.overruns
        self._throttle.hear(member, overran, now)
        if overran and self._options.rate and member.label not in self._slow:
            self._slow.add(member.label)
            message = (
                f"{member.label} is too slow for {si(self._options.rate, 'bit/s')}: its socket overflowed"
            )
            advice = ". This is not link loss. Lower --rate, or use --rate auto"
            self.events.append(Event("overrun", message + advice, "warning", {"node": member.label}))
        self._release()

    def _interval(self, now: float) -> float:
        quiet = (
            self._phase is not Phase.SENDING and now - max(self._sent_at, self._waiting_since) > QUIET_AFTER
        )
        if quiet and not self._gathering.measuring(now):
            return max(self._throttle.interval, 0.5)
        return self._throttle.interval

    def _interval_of(self, member: Member, now: float) -> float:
        scheduled = self._phase is Phase.SENDING and member.label in self._director.relays
        return min(self._interval(now), 0.2) if scheduled else self._interval(now)

    def _period(self, now: float) -> float:
        if self._phase is Phase.GATHERING:
            return 0.02 if self._gathering.measuring(now) else 0.1
        if self._phase is Phase.IDLE:
            return 0.25 if now - self._sent_at > QUIET_AFTER else 0.04
        slot_rate = self._throttle.slot_rate
        return min(max(0.1, 20 / slot_rate), max(0.01, 1000 / slot_rate))

    def _start(self, now: float) -> None:
        self._phase, self._started_at, self._sent_at = Phase.IDLE, now, now
        self._review_at = self._waiting_since = now
        offer, decision = self.supply.offer, self._director.decision
        size = f" ({si(offer.payload, 'B')})" if offer.kind is Kind.FILES else ""
        audience = f"{len(self._roster)} node(s)" if self._options.feedback else "whoever listens"
        self.events.append(Event("started", f"sending {offer.label}{size} to {audience}"))
        if decision and not self._options.feedback and decision.tuning.complete is not None:
            chance = decision.tuning.complete
            message = f"chance that every node gets a complete copy: {chance:.6f}"
            self.events.append(Event("forecast", message, details={"complete": chance}))

    def _send(self, now: float, blocked: bool) -> list[Heard]:
        transmitter, throttle, supply = self._transmitter, self._throttle, self.supply
        self._director.follow(throttle.slot_rate, self._started_at, now)
        throttle.frame = transmitter.size + SYMBOL_OVERHEAD + self._extra
        self._begin_pass()
        slots = throttle.pacer.allowance(now, throttle.frame)
        volley = None
        if blocked:
            self._retry_at = now + 0.002
        elif slots >= throttle.pacer.batch(throttle.frame):
            volley = transmitter.send(slots, now)
            # A feed may have nothing for the moment, such as a digest that is still being computed.
            self._retry_at = 0.0 if volley else now + 0.002
        if sent := len(volley or ()):
            self._sent_at = now
            throttle.sent(transmitter.slot, sent, supply.ready, now)
            self._release()
        throttle.held_up(
            paced=supply.ready and sent == slots < 170, blocked=blocked, starved=not supply.ready
        )
        phase = Phase.IDLE if transmitter.idle else Phase.SENDING
        if phase is not self._phase:
            self._phase = phase
            if phase is Phase.IDLE:
                self._announcer.hurry(3)
                self._review_at = now
        return [volley] if volley else []

    def _begin_pass(self) -> None:
        """With nobody to ask for bytes, a one-way source queues them all itself."""
        options, supply = self._options, self.supply
        due = not options.feedback and (options.loop or self._passes < options.passes)
        if due and isinstance(supply, FileQueue) and self._transmitter.idle and not supply.ready:
            self._passes += 1
            supply.begin_pass()

    def _release(self) -> None:
        if isinstance(self.supply, PipeQueue):
            held = (member.report.held for member in self._roster if member.pending)
            self.supply.release(min(held, default=self.supply.written))

    def _review(self, now: float) -> None:
        members = list(self._roster)
        self._review_at = now + min(0.25, max(0.02, len(members) * 2e-4, self._interval(now) / 10))
        self._announcer.called.add(self._roster.review(now)[:64] if self._announcer.number % 2 else ())
        self._relay_count = sum(member.can_send(now) for member in members)
        self._throttle.tick(max(sum(member.reporting for member in members), self._gathering.missing), now)
        if self._phase is Phase.GATHERING:
            if self._timeout and now - self._waiting_since > self._timeout:
                self._abort(f"timed out waiting: {self._shortfall() or 'the transfer did not start'}", now)
            return
        if self._options.feedback:
            self._steer(now)
        if self._phase < Phase.ENDED and self._finished(members, now):
            self._end(Phase.ENDED, self._shortfall(), now)

    def _steer(self, now: float) -> None:
        director, throttle, supply = self._director, self._throttle, self.supply
        director.review(throttle.slot_rate, now)
        limit = throttle.limit
        if isinstance(supply, PipeQueue) and supply.room < 1 << 16:
            pending = (member for member in self._roster if member.pending)
            if slowest := min(pending, key=lambda member: member.report.held, default=None):
                limit = Limit(slowest.label, "reader")
        if self._phase is Phase.SENDING or limit.cause == "reader":
            self._limit = limit
        if director.decision:
            self._stragglers.review(director.decision, throttle.pacer.rate, limit, self._started_at, now)
        # A node that was given up on no longer holds a pipe back.
        self._release()

    def _finished(self, members: list[Member], now: float) -> bool:
        supply, options = self.supply, self._options
        drained = supply.ended and not supply.ready and self._transmitter.idle
        if not options.feedback:
            return drained and not options.loop and (self._passes >= options.passes or not supply.offer.size)
        if any(member.pending for member in members):
            return False
        wanted = any(member.report.state is not State.RELAYING for member in members)
        if (self._gathering.missing or not wanted) and now - self._started_at < min(
            SILENCE, self._timeout or NEVER
        ):
            return False
        # A live stream goes on for whoever joins next.
        return drained or not supply.offer.max_delay_ms

    def _shortfall(self) -> str | None:
        troubles = [f"{member.label} {member.error}" for member in self._roster if member.error]
        if self._roster.forgotten:
            troubles.append(f"{self._roster.forgotten} more node(s) failed")
        if self._roster.overfull:
            troubles.append(f"more than {MAX_NODES} nodes tried to join")
        if self._phase is Phase.GATHERING:
            troubles = []
        if self._options.feedback:
            if absent := self._roster.absent():
                troubles.append(f"{listing(absent)} never joined")
            elif not len(self._roster):
                troubles.append("no node joined: check that all use the same interface, group, port and key")
            elif self._gathering.missing:
                troubles.append(f"only {len(self._roster)} of {self._options.expect} expected nodes joined")
            elif all(member.report.state is State.RELAYING for member in self._roster):
                troubles.append("only relays without --out joined, so nobody has a copy")
        return listing(troubles, separator="; ") or None

    def _end(self, phase: Phase, error: str | None, now: float) -> None:
        if self._phase is Phase.GATHERING:
            self._started_at = now
        self._phase, self._error, self._ended_at = phase, error, now
        self._transmitter.close()
        self._announcer.dismissed.add(member.report.node for member in self._roster if member.dismissal)
        decision = self._director.decision
        lossy = not decision or decision.plan.capacity < 0.9 or not self._options.feedback
        self._announcer.hurry(10 if lossy else 3)

    def _announce(self, now: float) -> list[Frame]:
        transmitter, window = self._transmitter, self._transmitter.window
        describe = partial(
            Announce,
            hops=0,
            source=self.name,
            phase=self._phase,
            offer=replace(self.supply.offer, label=clip(self.supply.offer.label)),
            extent=self.supply.extent(),
            slot=transmitter.slot,
            head=window.head,
            floor=window.floor,
            window=window.width,
            speed_ppm=round(window.speed * 1_000_000),
            slot_rate=min(0xFFFFFFFF, round(self._throttle.slot_rate)),
            report_ms=round(self._interval(now) * 1000) if self._options.feedback else 0,
            relays=self._relay_count,
            probing=self._probing(),
            room=self._room,
            reason=clip(self._error or "") if self._phase is Phase.ABORTED else "",
        )
        running = transmitter.slot if self._phase is Phase.SENDING else 0
        with_plan = self._stale or not self._options.feedback or self._announcer.number % 8 == 0
        frames = self._announcer.announce(describe, running, with_plan, now)
        self._stale = False
        newcomers = self._phase is Phase.GATHERING or (
            self._phase is Phase.IDLE and now - self._waiting_since < 0.2
        )
        unheard = self._phase is Phase.SENDING and self._director.relays and self._options.adaptive
        if self._options.feedback and now >= self._probe_at and (newcomers or unheard):
            self._probe_at = now + (0.015 if newcomers else 0.5)
            frames += self._announcer.probe(running)
        if running:
            self._throttle.pacer.spend(sum(len(pack(frame)) + self._extra for frame in frames))
        return frames

    def _probing(self) -> Probing:
        options = self._options
        if not options.feedback or options.channel_count == 1:
            return Probing.NEVER
        if self._phase is Phase.GATHERING:
            return Probing.EAGERLY if self._gathering.strangers() else Probing.NEVER
        return Probing.SOMETIMES if options.adaptive and self._phase is Phase.SENDING else Probing.NEVER

    def _nodes(self) -> dict[str, NodeStatus]:
        if not self._options.feedback:
            return {}
        capacities = self._director.capacities
        nodes = {member.label: member.status(capacities.get(member.label, 0.0)) for member in self._roster}
        return nodes | dict.fromkeys(self._roster.absent(), NodeStatus(False, "absent", error="never joined"))

    def _outcome(self) -> SendResult:
        supply, transmitter, decision = self.supply, self._transmitter, self._director.typical
        result = SendResult(
            ok=self._error is None,
            name=self.name,
            error=self._error,
            bytes=supply.offer.payload or supply.extent().sent,
            seconds=self._ended_at - self._started_at,
            backend=BACKEND,
            dropped=dict(self.drops),
            packets=supply.packets,
            repairs=supply.repairs,
            content_bytes=supply.bytes,
            slots=transmitter.slots,
            throughput=supply.packets / transmitter.slots if transmitter.slots else 0.0,
            packet_size=transmitter.size,
            rate=self._throttle.pacer.rate,
            reached_rate=self._throttle.reached,
            limit=self._limit,
            nodes=self._nodes(),
            plans=list(self._director.history),
        )
        if decision:
            tuning = decision.tuning
            result.capacity, result.relays = decision.plan.capacity, list(decision.plan.relays)
            result.window, result.speed, result.coding = tuning.window, float(tuning.speed), tuning.coding
            result.complete = None if self._options.feedback else tuning.complete
        return result
