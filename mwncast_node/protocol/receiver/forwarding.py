"""A relay's control traffic: announcements and plans go down, reports go up, and probes measure its links.

It also keeps the relay's symbols going when the source is silent. What is in them is `dataplane/recoder.py`.
"""

from random import Random
from typing import Protocol

from msgspec.structs import replace

from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.recoder import Recoder
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.params import NEVER
from mwncast_node.protocol.receiver.neighbours import LOOK_AHEAD_SLOTS
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL, Announce, Kind, Phase, PlanPart, Probing, Report
from mwncast_node.protocol.wire.limits import MAX_HOPS
from mwncast_node.protocol.wire.schedule import LocalSchedule

END_REPEATS = 20
"""A relay that others depend on says this many times that the transfer has ended, however few it heard."""
VOLUNTEERS = 4
"""About how many relays that need not pass an announcement on do so anyway, for nodes not yet known."""


class SessionView(Protocol):
    """What a forwarder may ask of the session that has it."""

    builder: ControlFrameBuilder
    schedule: LocalSchedule
    announce: Announce

    def running_slot(self, now: float) -> int: ...

    def route(self, hops: int, now: float) -> tuple[int, int]: ...


class Forwarder:
    def __init__(
        self, session: SessionView, recoder: Recoder, tx: Tx, timers: TimerTable, random: Random
    ) -> None:
        self._session = session
        self._recoder = recoder
        self._tx = tx
        self._timers = timers
        self._random = random
        self._clock_ticked_at = self._report_forwarded_at = -NEVER
        self._probe_bursts = 0
        self._end_repeats_left = END_REPEATS
        self._served = False
        """Whether any node has ever depended on it."""
        self._announcement = 0
        """The number of the latest announcement that it decided about."""
        self._forwarded = False
        """Whether it passed that one on."""
        self._forwarded_parts: set[int] = set()

    def before_announcement(self, announce: Announce) -> None:
        """Nodes give packets up when they hear the announcement, so the symbols before it must go first."""
        if announce.hops == 0 and announce.number > self._session.announce.number:
            self._recoder.send_through(announce.slot)

    def on_announcement(self, announce: Announce, now: float) -> None:
        if announce.number == self._announcement or announce.hops >= MAX_HOPS:
            return
        self._announcement, self._forwarded_parts = announce.number, set()
        # With no feedback nobody is counted or measured, and only the plan says who relays.
        odds = VOLUNTEERS / max(1, announce.relays) if announce.report_ms else 0.0
        self._forwarded = self._relied_on(now) or self._random.random() < odds
        if self._forwarded:
            self._send_down(announce, now)
        self._served |= self._relied_on(now)
        if announce.phase >= Phase.ENDED and self._served and self._end_repeats_left:
            self._timers.set_no_later(Timer.END_REPEAT, now + params.URGENT_ANNOUNCE_INTERVAL)
        if announce.probing and self._timers.expired(Timer.PROBE, now):
            self._probe(announce, now)

    def on_plan_part(self, part: PlanPart, now: float) -> None:
        if part.hops >= MAX_HOPS or part.index in self._forwarded_parts:
            return
        if self._relied_on(now) or (self._forwarded and part.number == self._announcement):
            self._forwarded_parts.add(part.index)
            self._send_down(part, now)

    def on_report(self, report: Report, now: float) -> None:
        builder = self._session.builder
        if report.via != builder.node or report.hops >= MAX_HOPS:
            return
        self._report_forwarded_at = now
        via, slot = self._session.route(report.hops + 1, now)
        report = replace(report, hops=report.hops + 1, via=via)
        # Two lossy hops lose most reports, so one that awaits an answer goes over the second hop twice.
        copies = 1 if report.answered else 2
        self._tx.queue(builder.build(report, REPORT_CHANNEL, slot) for _ in range(copies))

    @property
    def repeating_end(self) -> bool:
        return self._timers[Timer.END_REPEAT] < NEVER

    def repeat_end(self, now: float) -> None:
        if self._timers.expired(Timer.END_REPEAT, now):
            self._end_repeats_left -= 1
            self._timers.stop(Timer.END_REPEAT)
            if self._session.announce.hops < MAX_HOPS:
                self._send_down(self._session.announce, now)
            if self._end_repeats_left:
                self._timers.set(Timer.END_REPEAT, now + params.URGENT_ANNOUNCE_INTERVAL)

    def keep_time(self, heard_slot: int, heard_at: float, now: float) -> None:
        """Send by the relay's own clock if the source has been silent since it was heard in that slot."""
        announce = self._session.announce
        if now >= self._next_tick(heard_slot, heard_at):
            slots = round((now - heard_at) * announce.slot_rate)
            self._recoder.send_through(heard_slot + min(slots, announce.window))
            self._clock_ticked_at = now
        self._timers.set(Timer.RELAY_CLOCK, self._next_tick(heard_slot, heard_at))

    def _next_tick(self, heard_slot: int, heard_at: float) -> float:
        announce = self._session.announce
        # A stream's slots pause whenever its input does, so no clock can predict them.
        steady = announce.phase is Phase.SENDING and announce.offer.kind is Kind.FILES
        # After one window of slots, the relay has nothing new to say.
        exhausted = not heard_slot or self._recoder.slot >= heard_slot + announce.window
        if exhausted or not (steady and self._session.schedule.sends):
            return NEVER
        slot_time = 1 / max(1, announce.slot_rate)
        return max(
            heard_at + max(params.RELAY_CLOCK_DELAY, params.RELAY_CLOCK_DELAY_SLOTS * slot_time),
            self._clock_ticked_at + max(params.RELAY_CLOCK_TICK, slot_time),
        )

    def _relied_on(self, now: float) -> bool:
        """Whether some node is known to depend on this relay, for data or for its way back."""
        return self._session.schedule.sends or now - self._report_forwarded_at < params.NEIGHBOUR_TIMEOUT

    def _probe(self, announce: Announce, now: float) -> None:
        session = self._session
        self._probe_bursts += 1
        pause = min(params.RELAY_PROBE_INTERVAL, params.RELAY_PROBE_STEP * self._probe_bursts)
        if announce.probing is Probing.EAGERLY:
            pause = params.EAGER_PROBE_INTERVALS[self._probe_bursts >= params.EAGER_PROBE_BURSTS]
        pause *= max(1.0, announce.relays / params.PROBING_RELAYS)
        self._timers.set(Timer.PROBE, now + pause * self._random.uniform(0.8, 1.2))
        slot = session.running_slot(now)
        self._tx.queue(session.builder.probe_burst(0, slot))
        if slot and session.schedule.channels > 1:
            # The nodes that most need a better relay are tuned to another relay's channel.
            channel = self._random.randrange(1, session.schedule.channels)
            self._tx.queue(session.builder.probe_burst(channel, slot))

    def _send_down(self, body: Announce | PlanPart, now: float) -> None:
        """On channel 0 for nodes that have no plan, and in the relay's next slot for those tuned to it."""
        session, body = self._session, replace(body, hops=body.hops + 1)
        slot = session.running_slot(now)
        self._tx.queue([session.builder.build(body, 0, slot)])
        if slot and session.schedule.sends:
            for ahead in range(self._recoder.slot + 1, self._recoder.slot + LOOK_AHEAD_SLOTS):
                if (own := session.schedule.at(ahead)).sending:
                    self._tx.queue([session.builder.build(body, own.channel, ahead)])
                    break
