"""Finding the rate: rise while more is delivered, and settle where the fullest link stops delivering more.

Time passes in rounds, each of which ends once a report shows slots that were sent in it. A queue gives the
capacity at once, as the pace at which frames leave it. Loss does not, since the link may have got worse, so
it starts an `inquiry`. The states are in `states`.
"""

from collections.abc import Sequence
from enum import Flag, auto
from math import log

from mwncast_node.protocol.congestion.delivery import (
    Counts,
    LinkDelivery,
    Reading,
    doubted,
)
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.inquiry import SHORTFALL, SUSPICION, Inquiry
from mwncast_node.protocol.congestion.signals import Backlog, Path
from mwncast_node.protocol.congestion.states import TRANSITIONS, RateState, RateTrigger
from mwncast_node.protocol.lifecycle import Lifecycle
from mwncast_node.protocol.results import Event, Limit
from mwncast_node.protocol.settings import MAX_RATE, MIN_RATE
from mwncast_node.protocol.wire.frames import Report
from mwncast_node.text import si

START = 12e6
"""The first rate, in bits a second, unless probes have shown the path to be slower."""
FAST_START, FAST_PROBES = 48e6, 400e6
"""The first rate where every node got its probes at that one or faster."""
ROUND, LONGEST_ROUND = 0.02, 0.25
"""A round lasts at least one interval between reports, within these bounds."""
SHORT_ROUND_SLOTS, SHORT_ROUND_INTERVALS = 300, 4 / 3
"""Where nodes report more often than usual, it may end sooner, after so many slots and intervals. With fewer
slots, a policer's bucket would let the rate get much further above its limit."""
MAX_STEP, MAX_GAIN = 200e6, 1.5
"""The rate rises by at most this much a round, or to this multiple if that is more. Doubling a high rate
would fill a socket before any report came back."""
STEPS = (0.006, 0.25)
"""The least and the most share by which the rate rises in a round, once a capacity is known."""
FIRST_STEP = 0.03
"""The first, above the rate at which probes came through, and the most once a queue has begun."""
FIRST_SLOTS = 64
"""Sent just under that rate first, to learn what each link loses by itself."""
RETURN = 0.75
"""The part of the way, as a power, by which a round goes back to a capacity that the path had just before."""
AFTER_STALL = 0.8
"""The share of the rate that it goes back to in that way, after a host was held up for a moment."""
GROWTHS = (2.0, 1.35)
"""The rise in a round while no capacity is known: as a rule, and on a slow path that has had one."""
QUORUM = 4
"""A round waits for reports from this many nodes."""
CPU_BOUND_ROUNDS = 3
OUTGROWN = 2.0
"""At this multiple of the known capacity, it is forgotten."""
LATE_INTERVALS, LATE_NODE_TIME = 2.5, 0.5
"""A node with no news for so many intervals between reports stops the rate rising, for these seconds."""

QUEUE_ONSET = 0.004
"""Seconds of queueing that slow a rise."""
DRAIN_TIME = 0.25
"""Seconds in which a queue should shrink, unless rounds are longer."""

ALARM = 11.0
"""The surprise at which a shortfall is looked into. At SUSPICION, the rate stops rising."""
QUEUE_SHORTFALL, STARTUP_SHORTFALL = 0.85, 0.7
"""In place of SHORTFALL. Where a queue has shown the limit, a little loss is not worth a measurement. While
the rate doubles, a real limit soon shows more clearly than any burst."""
OVERLOAD = 1.5
"""The multiple of the capacity that a shortfall suggests, at which an inquiry measures the full path."""
RESTS = (0.25, 2.0)
"""Seconds between probes of such a limit, which double each time that it is found again."""

BREAKER_TIME = 3.0
BREAKER_SHORTFALL = 0.9
"""A fixed rate is given up if a link stays under this share of its baseline for so long, from congestion."""
SILENCE_TIME, SILENCE_INTERVALS = 1.0, 8
"""With no news of delivery for this long, or this many intervals between reports, the rate is halved."""


class SendLimits(Flag):
    """What kept the source from sending more."""

    NONE = 0
    PACER = auto()
    SOCKET = auto()
    APPLICATION = auto()
    """It had nothing to send."""


class RateController:
    """Rates are in bits a second. `fixed` is the user's, which is then also the most that is ever sent."""

    def __init__(self, source: str, fixed: float | None, events: list[Event], now: float) -> None:
        self.rate = fixed or START
        self.limit = Limit(source, "rate" if fixed else "ramp")
        self.capacity: float | None = None
        """What the path carried when it was last full."""
        self._recent_best = 0.0
        """A higher capacity from before that, since other traffic may have taken a part only for a moment."""
        self.refusals = 0
        """How many times in a row loss, and no queue, has shown that capacity."""
        self._life = Lifecycle(TRANSITIONS, RateState.FIXED if fixed else RateState.STARTUP)
        self._source = source
        self._events = events
        self._fixed, self._most = fixed, fixed or MAX_RATE
        self._paths: dict[int, Path] = {}
        self._links: dict[LinkEstimator, LinkDelivery] = {}
        self._short_since: dict[LinkEstimator, float] = {}
        self._inquiry: Inquiry | None = None
        self._slot, self._bits = 0, 1
        """The last slot sent, and a slot's size on the wire."""
        self._step, self._growth = STEPS[0], GROWTHS[0]
        self._proven = self.rate
        """The rate of the round before, or of the last before a silence."""
        self._round_slots = self._probe_slots = 0.0
        self._busy_rounds = 0
        """How many in a row the source's own CPU has kept below the rate."""
        self._confirmed: set[int] = set()
        """The nodes that have reported on this round."""
        self._entered_at = self._news_at = self._round_at = self._busy_since = now
        self._entered_slot = self._round_slot = self._overloaded_slot = 0
        self._round_time = ROUND
        self._limits = SendLimits.NONE
        self._held = self._queue_seen = self._suspected = self._hesitated = False
        self._steady = True

    @property
    def state(self) -> RateState:
        return self._life.state

    @property
    def inquiring(self) -> bool:
        """Whether it has yet to be seen if some link's loss is the link's own."""
        return self._inquiry is not None

    @property
    def surplus(self) -> float:
        """The factor by which a probe has just raised the rate, where the excess is likely to be dropped."""
        return max(1.0, self.rate / self._proven) if self._probing_loss else 1.0

    @property
    def seeking(self) -> bool:
        """Whether the rate may be far off, so that reports are wanted sooner."""
        return self._inquiry is not None or self.state is RateState.STARTUP

    @property
    def cpu_bound(self) -> bool:
        """Whether the source sends all that it can, and nothing objects. Reports then only take its time."""
        return self._busy_rounds >= CPU_BOUND_ROUNDS

    @property
    def _probing_loss(self) -> bool:
        probing = self._inquiry.after_probe if self._inquiry else self.state is RateState.PROBE
        return probing and self.refusals > 0

    def overloaded_after(self, slot: int) -> bool:
        """Whether loss after this slot may be of the source's own making."""
        return slot < self._overloaded_slot

    @property
    def _learning(self) -> bool:
        beyond = self.state is RateState.PROBE and self.rate > (self.capacity or 0.0)
        return not (self._short_since or self._inquiry or beyond) and (
            not self.refusals or self.state is RateState.CRUISE
        )

    def start_at(self, rate: float, probed: float | None, least_probed: float = 0.0) -> None:
        """Before the first slot. If probes came through at less than this rate, it need not double.

        `least_probed` is their rate at the node that got them most slowly.
        """
        if self._fixed:
            return
        rate = max(rate, FAST_START) if least_probed >= FAST_PROBES else rate
        self.capacity, self._step = probed if probed and probed < rate else None, FIRST_STEP
        self._life = Lifecycle(TRANSITIONS, RateState.PROBE if self.capacity else RateState.STARTUP)
        self._set_rate(0.95 * self.capacity if self.capacity else rate)
        self._round_slots = FIRST_SLOTS if self.capacity else 0.0

    def on_sent(self, slot: int, bits: int) -> None:
        self._slot, self._bits = slot, bits
        if self._inquiry or self._probing_loss or self.state is RateState.SILENT:
            self._overloaded_slot = slot

    def on_limited(self, limits: SendLimits) -> None:
        self._limits |= limits

    def forget(self, node: int) -> None:
        self._paths.pop(node, None)

    def on_report(
        self,
        name: str,
        report: Report,
        sent_at: float | None,
        links: Sequence[LinkEstimator],
        now: float,
        bystander: bool = False,
    ) -> None:
        """`sent_at` is when the report's slot was sent, and `links` are the node's that the plan uses.

        A `bystander` needs no data while others do. It can lower the rate, but its news is no sign that they
        get anything: a relay hears well while its own link is too flooded for those behind it to answer.
        """
        path = self._paths.get(report.node) or self._paths.setdefault(report.node, Path(report, now))
        before = path.slot
        if sent_at is None or not path.follow(report, sent_at, now):
            return
        self._news_at = self._news_at if bystander else now
        if not bystander and self._life.allows(RateTrigger.REPORT):
            self._enter(RateTrigger.REPORT, max(self.rate, min(START, self._proven / 2)), now)
        if report.slot > self._round_slot:
            self._confirmed.add(report.node)
        self._held |= path.filling
        self._queue_seen |= path.newest > QUEUE_ONSET
        if not self._fixed and (backlog := path.backlog(self.rate / self._bits, self._steady)):
            if backlog.cause == "link" and path.overflowing:
                backlog = backlog._replace(pace=backlog.pace * self._share_kept(links))
            self._on_backlog(name, backlog, report.slot, now - sent_at, now)
        if self._inquiry and self._inquiry.path is path and self._inquiry.link not in links:
            self._resume(self._inquiry, now)
        for link in links:
            reading = Reading(
                link.total_heard, link.total_tried, link.total_gaps, report.slot, report.clock_us / 1e6
            )
            if link not in self._links:
                first, best = (
                    Counts(*link.first_counts),
                    all(link.measured >= each.measured for each in links),
                )
                self._links[link] = LinkDelivery(doubted(first) if best else first, reading)
            sampled = self._links[link].follow(reading, self._learning)
            if self._inquiry and self._inquiry.link is link and report.slot > self._entered_slot:
                self._measure(self._inquiry, reading, now)
            elif self._inquiry or (self.state is not RateState.PROBE and self.overloaded_after(before)):
                self._links[link].restart()
            elif sampled and self._life.allows(RateTrigger.SHORTFALL):
                self._watch(name, path, link, now)

    def review(self, interval: float, round_trip: float, now: float) -> None:
        """End the round if it is over. `interval` is that between a node's reports."""
        elapsed, slots = now - self._round_at, self._slot - self._round_slot
        shortest = min(ROUND, SHORT_ROUND_INTERVALS * interval) if slots >= SHORT_ROUND_SLOTS else ROUND
        if elapsed < max(shortest, min(interval, LONGEST_ROUND)):
            return
        patience = max(SILENCE_TIME, SILENCE_INTERVALS * interval) + 2 * round_trip
        if not slots:
            self._news_at = self._busy_since = now
        if self._inquiry and now - max(self._inquiry.path.heard_at, self._entered_at) > patience:
            self._resume(self._inquiry, now)
        elif now - self._news_at > patience and not (self._fixed or self._inquiry):
            self._on_silence(now)
        quorum = min(QUORUM, len(self._paths)) if elapsed < 2 * interval + round_trip + ROUND else 1
        answered = len(self._confirmed) >= max(1, quorum) and self._news_at >= self._round_at
        if slots and (not answered or slots < self._round_slots):
            return
        self._round_time = max(elapsed, round_trip)
        if not (self._fixed or self._inquiry):
            self._end_round(slots * self._bits / elapsed, interval, now)
        self._round_at, self._round_slot = now, self._slot
        self._steady = SendLimits.APPLICATION not in self._limits
        self._hesitated = self._suspected and not self._hesitated
        self._confirmed.clear()
        self._held = self._queue_seen = self._suspected = False
        self._limits = SendLimits.NONE

    def _enter(self, trigger: RateTrigger, rate: float, now: float) -> None:
        self._life.fire(trigger)
        self._busy_rounds = 0
        self._set_rate(rate)
        self._entered_at = self._round_at = now
        self._entered_slot = self._round_slot = self._slot
        self._confirmed, self._round_slots = set(), 0.0

    def _set_rate(self, rate: float) -> None:
        self.rate = min(self._most, max(MIN_RATE, rate))

    # Rising.

    def _end_round(self, sent: float, interval: float, now: float) -> None:
        application_limited = SendLimits.APPLICATION in self._limits
        if SendLimits.SOCKET in self._limits and self._life.allows(RateTrigger.QUEUE):
            pace = min(self.rate, 1.05 * sent) / self._bits
            self._on_backlog(self._source, Backlog("link", pace, 0.0, 0.8), self._slot + 1, 0.0, now)
        elif self._held or (self._suspected and not self._hesitated) or self._awaiting_report(interval, now):
            return
        elif self.state is RateState.DRAIN:
            self._enter(RateTrigger.DRAINED, max(self.rate, 0.98 * (self.capacity or 0.0)), now)
        elif SendLimits.PACER in self._limits and (
            application_limited or sent > 0.7 * self.rate or self.rate < START
        ):
            self._busy_rounds = 0
            self._rise(now)
        elif sent:
            self._busy_rounds = 0 if application_limited else self._busy_rounds + 1
            if now - self._entered_at > 1:
                self.limit = Limit(self._source, "input" if application_limited else "cpu")

    def _awaiting_report(self, interval: float, now: float) -> bool:
        """Whether a node is long unheard from. The one that is in trouble is often the one that is late."""
        silences = (now - max(path.heard_at, self._busy_since) for path in self._paths.values())
        return any(LATE_INTERVALS * interval < silence < LATE_NODE_TIME for silence in silences)

    def _rise(self, now: float) -> None:
        if self.state is RateState.CRUISE:
            rest = min(RESTS[1], RESTS[0] * 2 ** (self.refusals - 2)) if self.refusals > 1 else 0.0
            if now - self._entered_at < rest:
                return
            self._enter(RateTrigger.RESTED, self.rate, now)
            # A queue takes up a small excess. Loss shows only a larger one, and may have been a burst.
            self._step = STEPS[1] / min(8, 2 ** (self.refusals - 1)) if self.refusals else STEPS[0]
        if self.state is RateState.PROBE and self.rate >= OUTGROWN * (self.capacity or 0.0):
            self._growth = GROWTHS[1] if self.capacity and self._round_time > 4 * ROUND else GROWTHS[0]
            self.capacity, self.refusals = None, 0
            self._enter(RateTrigger.OUTGROWN, self.rate, now)
        if self.state is RateState.PROBE:
            self._step = min(self._step, FIRST_STEP) if self._queue_seen else self._step
            # Long rounds must not keep the rate low.
            gain = 1 + min(STEPS[1], self._step * (1 if self.refusals else self._round_time / ROUND) ** 0.5)
            if not self.refusals:
                gain = max(gain, (0.95 * self._recent_best / self.rate) ** RETURN)
            self._step = min(STEPS[1], self._step * (2 if self.refusals else 1.5))
            self._round_slots = self._probe_slots if self.refusals else 0.0
        elif self.state is RateState.STARTUP:
            gain = 1 + STEPS[1] if self._queue_seen else self._growth
        else:
            return
        if self.rate <= (self.capacity or 0.0) < self.rate * gain:
            for delivery in self._links.values():
                delivery.learn_samples()
        self._proven = self.rate
        self._set_rate(min(self.rate * gain, max(self.rate + MAX_STEP, self.rate * MAX_GAIN)))

    # Queues.

    def _share_kept(self, links: Sequence[LinkEstimator]) -> float:
        """Of the frames that met an overflowing queue. The slots of those that it dropped go by too."""
        known = (link for link in links if link in self._links)
        shares = (
            self._links[link].latest_share(Counts(link.total_heard, link.total_tried)) for link in known
        )
        return max(0.5, min(shares, default=1.0))

    def _on_backlog(self, name: str, backlog: Backlog, slot: int, age: float, now: float) -> None:
        """The queue is the one that this slot met, which was sent `age` seconds ago."""
        if not self._life.allows(RateTrigger.QUEUE) or (self._inquiry and backlog.cause == "link"):
            return
        pace, excess = backlog.pace * self._bits, backlog.excess
        draining = self.state is RateState.DRAIN
        if backlog.cause == "link" and backlog.least_share < 0.5:
            # Frames that a full queue drops make slots seem to go by faster than it can carry them.
            pace = min(pace, 1.1 * self.capacity) if draining and self.capacity else pace
            excess += (self._slot - slot) * self._bits / max(pace, 1.0) - age
            if excess <= 0:
                if draining and self.limit.node == name:
                    self._enter(RateTrigger.DRAINED, min(pace, self.capacity or pace), now)
                return
        elif slot <= self._entered_slot and (draining or backlog.least_share > 0.5):
            # A host's pace is less sure, so one cut must show before the next.
            return
        wanted = pace * max(0.5 / max(1.0, excess), 1 - excess / max(DRAIN_TIME, 2 * self._round_time))
        rate = max(backlog.least_share * self.rate, wanted)
        rate = rate if draining and self.limit == Limit(name, "link") else min(self.rate, rate)
        if self.rate > 1.5 * pace and backlog.cause == "link":
            self._overloaded_slot = self._slot
        if not draining and backlog.stalled:
            self._recent_best = AFTER_STALL * self.rate
        elif not draining:
            self._recent_best = (
                (self.capacity or 0.0) if backlog.cause == "link" and not self.refusals else 0.0
            )
        self.capacity, self.refusals, self._inquiry = max(pace, rate), 0, None
        self.limit = Limit(name, backlog.cause)
        self._enter(RateTrigger.QUEUE, rate, now)
        self._held = False

    # Loss.

    def _watch(self, name: str, path: Path, link: LinkEstimator, now: float) -> None:
        delivery = self._links[link]
        below = STARTUP_SHORTFALL if self.state is RateState.STARTUP else QUEUE_SHORTFALL
        below = SHORTFALL if self.refusals else below
        found = delivery.shortfall(
            BREAKER_SHORTFALL if self._fixed else below, link.dispersion, self._learning
        )
        # Among more links, chance goes further.
        evidence = found.surprise - 2 * log(len(self._links)) if found else 0.0
        self._suspected |= evidence > SUSPICION
        if found is None or evidence < ALARM:
            self._short_since.pop(link, None)
            return
        delivery.restart(found.usual)
        if self._fixed and now - self._short_since.setdefault(link, now) < BREAKER_TIME:
            return
        self._short_since.clear()
        expected = self.capacity if self._probing_loss and self.refusals > 1 else None
        self._inquiry = Inquiry(name, path, link, delivery, self.rate, self._probing_loss, expected)
        # The run may have been sent at a lower rate than the present one, or read in a rush.
        suggested = (
            min(self.rate * found.run.counts.prp, found.run.delivery_rate * self._bits) / found.usual.prp
        )
        self._enter(RateTrigger.SHORTFALL, min(self.rate, max(self.rate / 4, OVERLOAD * suggested)), now)

    def _measure(self, inquiry: Inquiry, reading: Reading, now: float) -> None:
        match inquiry.measure(reading, self.rate, self._bits):
            case RateTrigger.CONFIRMED, rate:
                self._enter(RateTrigger.CONFIRMED, rate, now)
            case RateTrigger.FULL, capacity:
                self._on_full(inquiry, capacity, now)
            case RateTrigger.NOT_FULL, _:
                self._resume(inquiry, now)

    def _on_full(self, inquiry: Inquiry, capacity: float, now: float) -> None:
        self._probe_slots = inquiry.probe_slots
        if inquiry.queue > QUEUE_ONSET:
            inquiry.path.depth = inquiry.queue
        self.refusals = self.refusals + 1 if capacity < 1.2 * (self.capacity or 0.0) else 1
        self.capacity, self.limit, self._inquiry = capacity, Limit(inquiry.name, "link"), None
        for link, delivery in self._links.items():
            if not inquiry.after_probe:
                link.replace_counts(*delivery.baseline)
            if self.refusals == 2 or capacity < inquiry.rate / 2:
                link.forget_bursts()
            delivery.restart()
        if self._fixed:
            self._fixed = None
            message = (
                f"circuit breaker: --rate {si(self._most, 'bit/s')} has congested the path to {inquiry.name} "
                f"for {BREAKER_TIME:g} s. Going on at what it carries, about {si(capacity, 'bit/s')}"
            )
            self._events.append(
                Event("breaker", message, "warning", {"node": inquiry.name, "rate": capacity})
            )
        self._enter(RateTrigger.FULL, 0.985 * capacity, now)

    def _resume(self, inquiry: Inquiry, now: float) -> None:
        self._inquiry = None
        self._links[inquiry.link].restart()
        trigger = RateTrigger.NOT_FULL_AT_FIXED_RATE if self._fixed else RateTrigger.NOT_FULL
        self._enter(trigger, inquiry.rate, now)

    def _on_silence(self, now: float) -> None:
        self._news_at, self.capacity, self.refusals = now, None, 0
        if self._life.allows(RateTrigger.SILENCE):
            message = (
                "circuit breaker: no report shows that anything arrives, so the rate halves until one does"
            )
            self._events.append(Event("breaker", message, "warning"))
            self._proven = self.rate
            self._enter(RateTrigger.SILENCE, self.rate, now)
        self._set_rate(self.rate / 2)
