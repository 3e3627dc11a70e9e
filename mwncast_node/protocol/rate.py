"""Finding the rate: rise until some node shows a queue, and do not mistake steady loss for one.

Three things count as congestion: a receiver that overruns its socket or its disk, a one-way delay that
has grown, and a rise in loss that goes away again when the rate is cut (a queue too short to show as delay).
"""

from collections import deque
from dataclasses import dataclass, field

from mwncast_node.protocol.estimate import deviation
from mwncast_node.protocol.frames import SOURCE, Report
from mwncast_node.protocol.results import Cause, Limit
from mwncast_node.protocol.settings import MAX_RATE

START = 12e6
FLOOR = 200e3
QUEUE = 0.025
"""Seconds of queueing at which the rate is cut. At half of it the rate stops rising."""
DRAIN_TIME = 0.25
ROUND = 0.02
SAMPLE = 160
BASE_MEMORY = 10.0


@dataclass
class _Path:
    """What one node's reports have shown."""

    overruns: int
    counts: tuple[int, int] = (0, 0)
    usual: tuple[float, float] = (0.0, 0.0)
    """Its PRP from the source before any congestion, and the trials behind that."""
    least: list[float] = field(default_factory=list)
    """The least delay in this period and in the one before: clocks drift, and routes change."""
    period: float = 0.0
    marks: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=6))

    def queueing(self, delay: float, now: float) -> float:
        if not self.least or now > self.period:
            self.least, self.period = [*self.least[-1:], delay], now + BASE_MEMORY
        self.least[-1] = min(self.least[-1], delay)
        return delay - min(self.least)

    def slot_rate(self) -> float | None:
        """How fast slot numbers rise at the node, which random loss does not change."""
        (start, first), (end, last) = self.marks[0], self.marks[-1]
        return (last - first) / (end - start) if end > start else None


@dataclass
class _Trial:
    """A cut made to see whether it cures a rise in loss."""

    node: int
    prp: float
    rate: float
    slot: int
    until: float
    counting: bool = False


class RateControl:
    def __init__(self, source: str, start: float, now: float) -> None:
        self.rate = start
        self.limit = Limit(source, "ramp")
        self._source = source
        self._paths: dict[int, _Path] = {}
        self._trial: _Trial | None = None
        self._ceiling: float | None = None
        """The rate that the path bore when it last showed congestion."""
        self._calm_rounds = 0
        self._cut_at = self._heard_at = self._round_at = now
        self._cut_slot = self._round_slot = 0
        self._confirmed = self._crowded = False
        self.paced = self.blocked = self.starved = False
        """Set by the source: in this round it waited for the pacer, for the socket, for its input."""

    def hear(
        self,
        name: str,
        report: Report,
        sent_at: float | None,
        slot: int,
        bits: int,
        spread: float,
        now: float,
    ) -> None:
        """`sent_at` is when the report's slot was sent; the source is now at `slot`, of `bits` each."""
        self._heard_at = now
        path = self._paths.setdefault(report.node, _Path(report.overruns))
        overrun, path.overruns = report.overruns > path.overruns, report.overruns
        if sent_at is None or (path.marks and report.slot <= path.marks[-1][1]):
            return
        clock = report.clock_us / 1e6
        path.marks.append((clock, report.slot))
        queue = path.queueing(clock - sent_at, now)
        self._confirmed |= report.slot > self._round_slot
        self._crowded |= queue > QUEUE / 2 or report.disk_busy
        if (overrun or report.disk_busy) and report.slot > self._cut_slot:
            self._cut(self.rate * 0.8, self.rate * 0.9, name, "cpu" if overrun else "disk", slot, now)
        elif queue > QUEUE and now - self._cut_at > 2 * ROUND:
            borne = (path.slot_rate() or 0) * bits
            # Until the node sees the last cut, its queue says nothing new, but its pace does.
            lowest = self.rate * (0.6 if report.slot > self._cut_slot else 0.85)
            target = max(lowest, borne * max(0.5, 1 - (queue - QUEUE / 2) / DRAIN_TIME))
            cause: Cause = "cpu" if report.waited_us / 1e6 > queue / 3 else "link"
            self._cut(min(self.rate, target), max(borne, target), name, cause, slot, now)
        self._watch_loss(name, path, report, slot, spread, now)

    def forget(self, node: int) -> None:
        self._paths.pop(node, None)

    def tick(self, slot: int, bits: int, interval: float, now: float) -> None:
        """Once a round, raise the rate if it was used and nobody objected."""
        elapsed = now - self._round_at
        if elapsed < max(ROUND, min(interval, 0.25)):
            return
        sent = (slot - self._round_slot) * bits / elapsed
        if self._trial and now > self._trial.until:
            self._trial = None
        if sent and now - self._heard_at > max(1.0, 4 * interval):
            # RFC 8085's circuit breaker: with no word from anyone, do not keep pushing.
            self._heard_at, self.rate = now, max(min(self.rate, START / 4), self.rate / 2)
        if sent and not self._confirmed:
            return
        if self.blocked:
            self.limit = Limit(self._source, "link")
            self._ceiling = self.rate = max(FLOOR, self.rate * 0.8, min(self.rate, sent * 1.05))
        elif self.paced and (self.starved or sent > 0.7 * self.rate):
            if not (self._crowded or self._trial):
                self._raise()
        elif sent and now - self._cut_at > 1:
            self.limit = Limit(self._source, "input" if self.starved else "cpu")
        self._round_at, self._round_slot = now, slot
        self._confirmed = self._crowded = self.paced = self.blocked = self.starved = False

    def _raise(self) -> None:
        if self._ceiling is None:
            growth = 2.0
        elif self.rate < 0.95 * self._ceiling:
            growth = min(1.3, 0.96 * self._ceiling / self.rate)
        else:
            self._calm_rounds += 1
            growth = 1 + min(0.2, 0.004 * self._calm_rounds)
        self.rate = min(MAX_RATE, self.rate * growth)

    def _cut(self, rate: float, ceiling: float, name: str, cause: Cause, slot: int, now: float) -> None:
        self.rate, self._ceiling = max(FLOOR, rate), ceiling
        self.limit = Limit(name, cause)
        self._cut_at, self._cut_slot, self._calm_rounds, self._crowded = now, slot, 0, True

    def _watch_loss(
        self, name: str, path: _Path, report: Report, slot: int, spread: float, now: float
    ) -> None:
        counts = next(((heard, tried) for key, heard, tried in report.links if key == SOURCE), path.counts)
        trial = self._trial if self._trial and self._trial.node == report.node else None
        if trial and not trial.counting:
            path.counts, trial.counting = counts, report.slot > trial.slot
            return
        heard, tried = counts[0] - path.counts[0], counts[1] - path.counts[1]
        usual, trials = path.usual
        if tried < (SAMPLE if trials else 8):
            return
        path.counts, prp = counts, min(1.0, heard / tried)
        if trial:
            self._trial = None
            if prp < min((trial.prp + usual) / 2, trial.prp * 1.2):
                # No better at the lower rate: the link itself got worse, and that is for coding to repair.
                path.usual = prp, tried
                if self._cut_slot == trial.slot:
                    self.rate = self._ceiling = trial.rate
            return
        noise = (deviation(usual, tried, spread) + deviation(usual, trials, spread)) if trials else 1.0
        if usual - prp > max(0.04 * usual, 3 * noise):
            if self._trial is None:
                self._trial = _Trial(report.node, prp, self.rate, slot, now + 3)
                rate = self.rate * max(0.5, 0.95 * prp / usual)
                self._cut(rate, rate / 0.95, name, "link", slot, now)
            return
        # Loss that creeps up with the rate must not become the norm, so bad samples count for less.
        weight = tried * (0.25 if prp < usual - noise else 1.0)
        path.usual = (usual * trials + prp * weight) / (trials + weight), min(4000, trials + weight)
