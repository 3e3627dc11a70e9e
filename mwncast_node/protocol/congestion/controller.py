"""Finding the rate: rise until some node shows a queue, and do not mistake steady loss for one.

Three things count as congestion: a receiver that overruns its socket or its disk, a one-way delay that
has grown, and a rise in loss that goes away again when the rate is cut (a queue too short to show as delay).
"""

from dataclasses import dataclass

from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.signals import DISK_BUSY, Path, Sample
from mwncast_node.protocol.results import Cause, Limit
from mwncast_node.protocol.settings import MAX_RATE
from mwncast_node.protocol.wire.frames import Report

START = 12e6
FLOOR = 200e3
QUEUE = 0.025
"""Seconds of queueing at which the rate is cut. At half of it the rate stops rising."""
QUEUED_FRAMES: dict[Cause, int] = {"link": 6, "cpu": 64}
"""Fewer than these, in the network or in a socket, make no queue: a busy host delays frames at any rate."""
FLOOD = 1000
"""Frames waiting in a socket that need no second report to bear them out: a few times more overflow it."""
STRIDE = 100e6
"""The most that a round adds, or a seventh. Doubling would fill a socket before word came back."""
GONE = 0.5
"""Seconds of silence after which a node no longer stops the rate rising."""
HINT = 0.004
"""Queueing that slows the first rise, and that shows a heavy loss to be a queue's."""
DRAIN_TIME = 0.25
ROUND, LONGEST_ROUND = 0.02, 0.25
TRIAL = 200
"""Slots that a trial counts over, unless they take longer than TRIAL_TIME."""
TRIAL_TIME = 0.5
BRISK, GENTLE = 0.004, 0.0005
"""How quickly probing above the ceiling speeds up: where a queue absorbs the excess, and where it is lost."""
REST = 1.0
"""Seconds to stay under a ceiling before probing again, where each probe costs frames."""


@dataclass
class _Trial:
    """A cut to below what a node was receiving. Whatever loss remains then is the link's own."""

    node: int
    loss: Sample
    queue: float
    before: tuple[float, float | None, float, Limit]
    """The rate, ceiling, boldness and limit to go back to if the cut cures nothing."""
    slot: int
    until: float
    counting_since: float | None = None


class RateController:
    def __init__(self, source: str, start: float, now: float) -> None:
        self.rate = start
        self.limit = Limit(source, "ramp")
        self.slot = self.bits = 0
        """Set by the source: the last slot sent, and a slot's size on the wire."""
        self.paced = self.blocked = self.starved = False
        """Set by the source: in this round it waited for the pacer, for the socket, for its input."""
        self._source = source
        self._paths: dict[int, Path] = {}
        self._trial: _Trial | None = None
        self._ceiling: float | None = None
        """The rate that the path bore when it last showed congestion."""
        self._boldness = BRISK
        self._calm_rounds = 0
        self._cut_at = self._heard_at = self._round_at = now
        self._cut_slot = self._round_slot = 0
        self._confirmed = self._crowded = self._hinted = self._lacking = False

    def hear(self, name: str, report: Report, sent_at: float | None, link: LinkEstimator, now: float) -> None:
        """`sent_at` is when the report's slot was sent, and `link` is the node's from the source."""
        self._heard_at = now
        path = self._paths.get(report.node) or self._paths.setdefault(report.node, Path(report))
        if sent_at is None or not path.follow(report, now):
            return
        overrun, path.overruns = report.overruns > path.overruns, report.overruns
        newest, queue = path.queueing(sent_at, now)
        informed, pace = report.slot > self._cut_slot, path.pace()
        cause: Cause = "cpu" if report.waited_us / 1e6 > newest / 3 else "link"
        bearable = max(min(QUEUE, path.depth / 2), QUEUED_FRAMES[cause] / max(1.0, pace))
        # The pace means little at a host that was held up for a moment, or if the input sets it.
        flooded = cause == "cpu" and newest > bearable and newest * self.rate > FLOOD * self.bits
        sure = flooded or (cause == "link" and not self._lacking)
        if flooded:
            queue, pace = newest, path.host_pace()
        self._confirmed |= report.slot > self._round_slot
        self._crowded |= newest > bearable / 2 or report.backlog > DISK_BUSY
        self._hinted |= newest > HINT
        if overrun and informed:
            # One overrun may be a hiccup. Another so soon after a cut is not.
            again = now - self._cut_at < 5 * ROUND
            borne = max(
                (0.25 if again else 0.6) * self.rate, min(0.9 * self.rate, path.host_pace() * self.bits)
            )
            self._cut(0.9 * borne, borne, Limit(name, "cpu"), now)
        elif report.backlog > DISK_BUSY and informed:
            borne = max(self.rate / 2, path.disk_pace() * self.bits)
            self._cut(min(self.rate, 0.9 * borne), borne, Limit(name, "disk"), now)
        elif queue > bearable and self._trial is None and (informed or (sure and now - self._cut_at > ROUND)):
            borne = pace * self.bits
            draining = borne * max(0.5, 1 - (queue - bearable / 2) / DRAIN_TIME)
            target = max(self.rate * (0.5 if flooded else 0.1 if sure else 0.7), draining)
            self._cut(min(self.rate, target), max(borne, target), Limit(name, cause), now)
        if self._trial is None:
            self._watch_loss(name, report.node, path, link.dispersion, queue, now)
        elif self._trial.node == report.node and report.slot > self._trial.slot:
            self._judge(self._trial, path, link, now)
        else:
            path.restart()

    def forget(self, node: int) -> None:
        self._paths.pop(node, None)

    def tick(self, interval: float, now: float) -> None:
        """Once a round, raise the rate if it was used and nobody objected."""
        elapsed = now - self._round_at
        if elapsed < max(ROUND, min(interval, LONGEST_ROUND)):
            return
        sent = (self.slot - self._round_slot) * self.bits / elapsed
        if self._trial and now > self._trial.until + 3 * interval:
            self._trial = None
        if sent and now - self._heard_at > max(1.0, 4 * interval):
            # RFC 8085's circuit breaker: with no word from anyone, do not keep pushing.
            self._heard_at, self.rate = now, max(min(self.rate, START / 4), self.rate / 2)
        if sent and not self._confirmed:
            return
        if self.blocked:
            self.limit = Limit(self._source, "link")
            self._ceiling = self.rate = max(FLOOR, self.rate * 0.8, min(self.rate, sent * 1.05))
        elif self.paced and (self.starved or sent > 0.7 * self.rate or self.rate < START):
            if not (self._crowded or self._trial or self._outrunning(interval, now)):
                self._raise(interval, now)
        elif sent and now - self._cut_at > 1:
            self.limit = Limit(self._source, "input" if self.starved else "cpu")
        self._round_at, self._round_slot, self._lacking = now, self.slot, self.starved
        self._confirmed = self._crowded = self._hinted = self.paced = self.blocked = self.starved = False

    def _outrunning(self, interval: float, now: float) -> bool:
        """Whether a node is long unheard from. The one that is in trouble is often the one that is late."""
        patience = max(2.5 * interval, FLOOD * self.bits / self.rate)
        return any(patience < now - path.heard_at < GONE for path in self._paths.values())

    def _raise(self, interval: float, now: float) -> None:
        if self._ceiling is None:
            growth = 1.2 if self._hinted else 2.0
        elif self.rate < 0.94 * self._ceiling:
            growth = min(1.3, 0.95 * self._ceiling / self.rate)
        elif self._boldness == GENTLE and now - self._cut_at < REST:
            growth = 1.0
        else:
            # Low rates make reports rare and rounds long, which must not keep the rate low.
            self._calm_rounds += max(1, round(min(interval, LONGEST_ROUND) / (2 * ROUND)))
            growth = 1 + min(0.2, self._boldness * self._calm_rounds)
        self.rate = min(MAX_RATE, self.rate * growth, self.rate + max(STRIDE, self.rate / 7))

    def _cut(self, rate: float, ceiling: float, limit: Limit, now: float, boldness: float = BRISK) -> None:
        self.rate, self._ceiling, self.limit, self._boldness = max(FLOOR, rate), ceiling, limit, boldness
        self._cut_at, self._cut_slot, self._calm_rounds, self._crowded = now, self.slot, 0, True

    def _watch_loss(self, name: str, node: int, path: Path, spread: float, queue: float, now: float) -> None:
        sample = path.sample()
        if sample is None:
            return
        shortfall = path.shortfall(sample, spread, len(self._paths))
        queued, safe = queue > HINT, self._ceiling is None or self.rate < 0.93 * self._ceiling
        loss = path.rise_in_loss(sample, shortfall > 1, queued and shortfall > 2, safe)
        self._crowded |= path.suspect or shortfall > 2
        if loss:
            before = self.rate, self._ceiling, self._boldness, self.limit
            self._trial = _Trial(node, loss, queue, before, self.slot, now + 2 * TRIAL_TIME)
            rate = max(self.rate / 8, 0.9 * min(self.rate, self._received(loss)))
            # With no queue to be seen it may have been a run of bursts, unless it happens again.
            overshot = self._ceiling is None and loss.prp < path.usual[0] / 2
            boldness = GENTLE if queued or overshot or self.limit == Limit(name, "link") else BRISK
            self._cut(rate, rate, Limit(name, "link"), now, boldness)

    def _judge(self, trial: _Trial, path: Path, link: LinkEstimator, now: float) -> None:
        if trial.counting_since is None:
            trial.counting_since = now
            path.restart()
            return
        sample = path.sample(TRIAL if now - trial.counting_since < TRIAL_TIME else TRIAL // 8)
        if sample is None:
            return
        self._trial = None
        cured = sample.prp > (trial.loss.prp + path.usual[0]) / 2
        path.learn(sample, TRIAL if cured and path.shortfall(sample, 1, 1) > -1 else 0)
        if self._cut_slot != trial.slot:
            return
        if cured:
            if trial.queue > HINT:
                path.depth = trial.queue
            if trial.queue > HINT or trial.loss.prp < sample.prp / 2:
                path.spread = 1.0
                link.forget_bursts()
            self._ceiling = min(trial.before[0], self._received(trial.loss) / path.usual[0])
        else:
            # The link itself got worse, and that is for coding to repair.
            self.rate, self._ceiling, self._boldness, self.limit = trial.before

    def _received(self, sample: Sample) -> float:
        return sample.prp * sample.slots * self.bits / max(1e-6, sample.seconds)
