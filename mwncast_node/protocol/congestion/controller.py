"""Finding the rate: rise until some node shows a queue, and do not mistake steady loss for one.

Three things count as congestion: a receiver that overruns its socket or its disk, a one-way delay that
has grown, and a rise in loss that goes away again when the rate is cut (a queue too short to show as delay).
"""

from dataclasses import dataclass
from enum import Flag, auto

from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.signals import DISK_BUSY, Path, Sample
from mwncast_node.protocol.results import Cause, Limit
from mwncast_node.protocol.settings import MAX_RATE
from mwncast_node.protocol.wire.frames import Report

START = 12e6
FLOOR = 200e3
"""The first rate and the lowest, in bits a second."""
QUEUE = 0.025
"""Seconds of queueing at which the rate is cut. At half of it the rate stops rising."""
QUEUED_FRAMES: dict[Cause, int] = {"link": 6, "cpu": 64}
"""Fewer than these, in the network or in a socket, make no queue: a busy host delays frames at any rate."""
FLOOD = 1000
"""With this many frames waiting in a socket, one report is enough to cut the rate: it will soon overflow."""
MAX_STEP = 100e6
"""The rate rises by at most this much a round, or by a seventh if that is more. Doubling a high rate
would fill a socket before any report came back."""
SILENT_NODE_TIME = 0.5
"""Seconds of silence after which a node no longer stops the rate rising."""
QUEUE_ONSET = 0.004
"""Queueing that slows the first rise, and that shows a heavy loss to be a queue's."""
DRAIN_TIME = 0.25
"""Seconds in which a cut should empty the queue."""
ROUND, LONGEST_ROUND = 0.02, 0.25
"""Seconds between rises of the rate: one interval between reports, within these bounds."""
TEST_SLOTS = 200
"""Slots that a test counts over, unless they take longer than TEST_TIME."""
TEST_TIME = 0.5
FAST_PROBE_GAIN, SLOW_PROBE_GAIN = 0.004, 0.0005
"""How quickly probing above the ceiling speeds up: where a queue absorbs the excess, and where it is lost."""
REST = 1.0
"""Seconds to stay under a ceiling before probing again, where each probe costs frames."""


class SendLimits(Flag):
    """What kept the source from sending more."""

    NONE = 0
    PACER = auto()
    SOCKET = auto()
    APPLICATION = auto()
    """It had nothing to send."""


@dataclass
class _LossTest:
    """A cut to below what a node was receiving. Whatever loss remains then is the link's own."""

    node: int
    loss: Sample
    queue: float
    before: tuple[float, float | None, float, Limit]
    """The rate, ceiling, probe_gain and limit to go back to if the cut cures nothing."""
    slot: int
    until: float
    counting_since: float | None = None


class RateController:
    def __init__(self, source: str, start: float, now: float) -> None:
        self.rate = start
        self.limit = Limit(source, "ramp")
        self._slot = self._bits = 0
        """The last slot sent, and a slot's size on the wire."""
        self._limits = SendLimits.NONE
        """What the source has waited for in this round."""
        self._source = source
        self._paths: dict[int, Path] = {}
        self._loss_test: _LossTest | None = None
        self._ceiling: float | None = None
        """The rate that the path delivered when it last showed congestion."""
        self._probe_gain = FAST_PROBE_GAIN
        self._probe_rounds = 0
        self._cut_at = self._heard_at = self._round_at = now
        self._cut_slot = self._round_slot = 0
        self._confirmed = self._hold_rate = self._queue_seen = self._was_application_limited = False

    def on_sent(self, slot: int, bits: int) -> None:
        self._slot, self._bits = slot, bits

    def on_limited(self, limits: SendLimits) -> None:
        self._limits |= limits

    def on_report(
        self, name: str, report: Report, sent_at: float | None, link: LinkEstimator, now: float
    ) -> None:
        """`sent_at` is when the report's slot was sent, and `link` is the node's from the source."""
        self._heard_at = now
        path = self._paths.get(report.node) or self._paths.setdefault(report.node, Path(report))
        if sent_at is None or not path.follow(report, now):
            return
        overrun, path.overruns = report.overruns > path.overruns, report.overruns
        newest, queue = path.queueing(sent_at, now)
        informed, pace = report.slot > self._cut_slot, path.pace()
        cause: Cause = "cpu" if report.waited_us / 1e6 > newest / 3 else "link"
        tolerated = max(min(QUEUE, path.depth / 2), QUEUED_FRAMES[cause] / max(1.0, pace))
        # The pace means little at a host that was held up for a moment, or if the input sets it.
        flooded = cause == "cpu" and newest > tolerated and newest * self.rate > FLOOD * self._bits
        sure = flooded or (cause == "link" and not self._was_application_limited)
        if flooded:
            queue, pace = newest, path.host_pace()
        self._confirmed |= report.slot > self._round_slot
        self._hold_rate |= newest > tolerated / 2 or report.backlog > DISK_BUSY
        self._queue_seen |= newest > QUEUE_ONSET
        if overrun and informed:
            # One overrun may be a hiccup. Another so soon after a cut is not.
            again = now - self._cut_at < 5 * ROUND
            delivery_rate = max(
                (0.25 if again else 0.6) * self.rate, min(0.9 * self.rate, path.host_pace() * self._bits)
            )
            self._cut(0.9 * delivery_rate, delivery_rate, Limit(name, "cpu"), now)
        elif report.backlog > DISK_BUSY and informed:
            delivery_rate = max(self.rate / 2, path.disk_pace() * self._bits)
            self._cut(min(self.rate, 0.9 * delivery_rate), delivery_rate, Limit(name, "disk"), now)
        elif (
            queue > tolerated
            and self._loss_test is None
            and (informed or (sure and now - self._cut_at > ROUND))
        ):
            delivery_rate = pace * self._bits
            draining = delivery_rate * max(0.5, 1 - (queue - tolerated / 2) / DRAIN_TIME)
            target = max(self.rate * (0.5 if flooded else 0.1 if sure else 0.7), draining)
            self._cut(min(self.rate, target), max(delivery_rate, target), Limit(name, cause), now)
        if self._loss_test is None:
            self._watch_loss(name, report.node, path, link.dispersion, queue, now)
        elif self._loss_test.node == report.node and report.slot > self._loss_test.slot:
            self._conclude_test(self._loss_test, path, link, now)
        else:
            path.restart()

    def forget(self, node: int) -> None:
        self._paths.pop(node, None)

    def review(self, interval: float, now: float) -> None:
        """Once a round, raise the rate if it was used and nobody objected."""
        elapsed = now - self._round_at
        if elapsed < max(ROUND, min(interval, LONGEST_ROUND)):
            return
        sent = (self._slot - self._round_slot) * self._bits / elapsed
        if self._loss_test and now > self._loss_test.until + 3 * interval:
            self._loss_test = None
        if sent and now - self._heard_at > max(1.0, 4 * interval):
            # RFC 8085's circuit breaker: with no word from anyone, do not keep pushing.
            self._heard_at, self.rate = now, max(min(self.rate, START / 4), self.rate / 2)
        if sent and not self._confirmed:
            return
        application_limited = SendLimits.APPLICATION in self._limits
        if SendLimits.SOCKET in self._limits:
            self.limit = Limit(self._source, "link")
            self._ceiling = self.rate = max(FLOOR, self.rate * 0.8, min(self.rate, sent * 1.05))
        elif SendLimits.PACER in self._limits and (
            application_limited or sent > 0.7 * self.rate or self.rate < START
        ):
            if not (self._hold_rate or self._loss_test or self._awaiting_report(interval, now)):
                self._raise(interval, now)
        elif sent and now - self._cut_at > 1:
            self.limit = Limit(self._source, "input" if application_limited else "cpu")
        self._round_at, self._round_slot, self._was_application_limited = now, self._slot, application_limited
        self._confirmed = self._hold_rate = self._queue_seen = False
        self._limits = SendLimits.NONE

    def _awaiting_report(self, interval: float, now: float) -> bool:
        """Whether a node is long unheard from. The one that is in trouble is often the one that is late."""
        patience = max(2.5 * interval, FLOOD * self._bits / self.rate)
        return any(patience < now - path.heard_at < SILENT_NODE_TIME for path in self._paths.values())

    def _raise(self, interval: float, now: float) -> None:
        if self._ceiling is None:
            growth = 1.2 if self._queue_seen else 2.0
        elif self.rate < 0.94 * self._ceiling:
            growth = min(1.3, 0.95 * self._ceiling / self.rate)
        elif self._probe_gain == SLOW_PROBE_GAIN and now - self._cut_at < REST:
            growth = 1.0
        else:
            # Low rates make reports rare and rounds long, which must not keep the rate low.
            self._probe_rounds += max(1, round(min(interval, LONGEST_ROUND) / (2 * ROUND)))
            growth = 1 + min(0.2, self._probe_gain * self._probe_rounds)
        self.rate = min(MAX_RATE, self.rate * growth, self.rate + max(MAX_STEP, self.rate / 7))

    def _cut(
        self, rate: float, ceiling: float, limit: Limit, now: float, probe_gain: float = FAST_PROBE_GAIN
    ) -> None:
        self.rate, self._ceiling, self.limit, self._probe_gain = max(FLOOR, rate), ceiling, limit, probe_gain
        self._cut_at, self._cut_slot, self._probe_rounds, self._hold_rate = now, self._slot, 0, True

    def _watch_loss(self, name: str, node: int, path: Path, spread: float, queue: float, now: float) -> None:
        sample = path.sample()
        if sample is None:
            return
        shortfall = path.shortfall(sample, spread, len(self._paths))
        queued, safe = queue > QUEUE_ONSET, self._ceiling is None or self.rate < 0.93 * self._ceiling
        loss = path.rise_in_loss(sample, shortfall > 1, queued and shortfall > 2, safe)
        self._hold_rate |= path.suspect or shortfall > 2
        if loss:
            before = self.rate, self._ceiling, self._probe_gain, self.limit
            self._loss_test = _LossTest(node, loss, queue, before, self._slot, now + 2 * TEST_TIME)
            rate = max(self.rate / 8, 0.9 * min(self.rate, self._received(loss)))
            # With no queue to be seen it may have been a run of bursts, unless it happens again.
            overshot = self._ceiling is None and loss.prp < path.usual[0] / 2
            probe_gain = (
                SLOW_PROBE_GAIN
                if queued or overshot or self.limit == Limit(name, "link")
                else FAST_PROBE_GAIN
            )
            self._cut(rate, rate, Limit(name, "link"), now, probe_gain)

    def _conclude_test(self, test: _LossTest, path: Path, link: LinkEstimator, now: float) -> None:
        if test.counting_since is None:
            test.counting_since = now
            path.restart()
            return
        sample = path.sample(TEST_SLOTS if now - test.counting_since < TEST_TIME else TEST_SLOTS // 8)
        if sample is None:
            return
        self._loss_test = None
        cured = sample.prp > (test.loss.prp + path.usual[0]) / 2
        path.learn(sample, TEST_SLOTS if cured and path.shortfall(sample, 1, 1) > -1 else 0)
        if self._cut_slot != test.slot:
            return
        if cured:
            if test.queue > QUEUE_ONSET:
                path.depth = test.queue
            if test.queue > QUEUE_ONSET or test.loss.prp < sample.prp / 2:
                path.spread = 1.0
                link.forget_bursts()
            self._ceiling = min(test.before[0], self._received(test.loss) / path.usual[0])
        else:
            # The link itself got worse, and that is for coding to repair.
            self.rate, self._ceiling, self._probe_gain, self.limit = test.before

    def _received(self, sample: Sample) -> float:
        return sample.prp * sample.slots * self._bits / max(1e-6, sample.seconds)
