"""What one node's reports show of congestion on the way to it: delay, loss above the usual, a slow disk."""

from collections import deque
from math import inf, log
from typing import NamedTuple

from mwncast_node.protocol.congestion.estimator import deviation
from mwncast_node.protocol.wire.frames import SOURCE, Report

DISK_BUSY = 8 << 20
"""Bytes waiting for a node's disk at which the disk counts as the limit."""
BASE_MEMORY = 10.0
MAX_JITTER = 0.05
SAMPLE = 48
RUN = 3
"""Bad samples in a row that make a rise in loss. A burst spoils one or two; a full queue spoils all."""
LONG_RUN = 0.5
"""Seconds. Where reports are rare, two samples that last this long are enough."""
MEMORY = 4000


class Sample(NamedTuple):
    heard: int
    tried: int
    slots: int
    seconds: float

    @property
    def prp(self) -> float:
        return min(1.0, self.heard / self.tried)


class Path:
    def __init__(self, report: Report) -> None:
        self.overruns = report.overruns
        self.heard_at = -inf
        self.depth = inf
        """Seconds of queueing at which frames were last seen to be dropped."""
        self.usual = (0.0, 0.0)
        """The node's PRP from the source when there is no congestion, and the trials behind that."""
        self._reports: deque[Report] = deque(maxlen=6)
        self._counted: Report | None = None
        self._samples: deque[Sample] = deque()
        self._least: list[float] = []
        """The least delay in this period and in the one before: clocks drift, and routes change."""
        self._period = 0.0
        self.spread = 1.0
        """The variance of its samples over that of independent losses."""
        self._delays: deque[float] = deque(maxlen=3)
        self._jitter = 0.0

    def follow(self, report: Report, now: float) -> bool:
        """Take in a report, and say whether the node has heard anything since its last."""
        if self._reports and report.slot <= self._reports[-1].slot:
            return False
        self._reports.append(report)
        self.heard_at = now
        return True

    def queueing(self, sent_at: float, now: float) -> tuple[float, float]:
        """Seconds that the newest slot spent in queues, and how much of that has lasted two reports."""
        delay, delays = self._reports[-1].clock_us / 1e6 - sent_at, self._delays
        if not self._least or now > self._period:
            self._least, self._period = [*self._least[-1:], delay], now + BASE_MEMORY
        self._least[-1] = min(self._least[-1], delay)
        base = min(self._least) + self._jitter
        delays.append(delay)
        if len(delays) < 3:
            return delay - base, delay - base
        if _seconds(self._reports[-2], self._reports[-1]) > 0.1:
            # The next report is too far off to wait for, but this one may show only a busy moment.
            return delay - base, max(min(delay, delays[1]) - base, (delay - base) / 2)
        # A queue fills and drains along straight lines, so what bends them is jitter.
        self._jitter += (min(MAX_JITTER, abs(delay - 2 * delays[1] + delays[0])) - self._jitter) / 16
        return delay - base, min(delay, delays[1]) - base

    def pace(self) -> float:
        """Slots a second as they reach the node, which random loss does not change."""
        first, last = self._reports[max(0, len(self._reports) - 3)], self._reports[-1]
        return (last.slot - first.slot) / max(1e-6, _seconds(first, last))

    def host_pace(self) -> float:
        """Slots a second that the node has been able to read."""
        first, last = self._reports[max(0, len(self._reports) - 3)], self._reports[-1]
        return self.pace() - (last.overruns - first.overruns) / max(1e-6, _seconds(first, last))

    def disk_pace(self) -> float:
        """Slots a second whose data the node's disk has been taking."""
        first, last = self._reports[0], self._reports[-1]
        arrived = max(1, last.held - first.held)
        written = max(0, arrived - (last.backlog - first.backlog))
        return (last.slot - first.slot) * written / arrived / max(1e-6, _seconds(first, last))

    def restart(self) -> None:
        """Count afresh from the latest report."""
        self._counted = self._reports[-1]
        self._samples.clear()

    def sample(self, least: int = SAMPLE) -> Sample | None:
        """What the node heard from the source since the last sample, once there is enough of it."""
        before, report = self._counted, self._reports[-1]
        heard, tried = _counts(report)
        if before is None:
            self.usual, self._counted = (min(1.0, heard / max(1, tried)), tried), report
            return None
        heard, tried = heard - _counts(before)[0], tried - _counts(before)[1]
        if tried < least or heard < 0:
            return None
        self._counted = report
        return Sample(heard, tried, report.slot - before.slot, _seconds(before, report))

    def shortfall(self, sample: Sample, spread: float, nodes: int) -> float:
        """How far a sample is below the usual, in margins. Among more nodes, chance goes further."""
        usual, trials = self.usual
        if not trials:
            return 0.0
        spread = max(spread, self.spread)
        chance = (1.4 + 0.15 * log(nodes)) * deviation(usual, sample.tried, spread)
        return (usual - sample.prp) / (0.02 * usual + chance + 1.5 * deviation(usual, trials, spread))

    def rise_in_loss(self, sample: Sample, bad: bool, queued: bool, safe: bool) -> Sample | None:
        """Add a sample. Returns the sum of a run of bad ones, once its length or a queue bears it out.

        Only at a `safe` rate does it learn what is usual, or loss that crept up with the rate would be.
        """
        run = self._samples
        run.append(sample)
        if not bad:
            for past in run if safe else ():
                self._note_spread(past)
                self.learn(past, MEMORY)
            run.clear()
            return None
        heard, tried, slots, seconds = map(sum, zip(*run, strict=True))
        if len(run) < (1 if queued else 2 if seconds > LONG_RUN else RUN):
            return None
        run.clear()
        return Sample(heard, tried, slots, seconds)

    @property
    def suspect(self) -> bool:
        return len(self._samples) > 1

    def _note_spread(self, sample: Sample) -> None:
        usual, trials = self.usual
        if trials:
            expected = deviation(usual, sample.tried) ** 2 + deviation(usual, trials) ** 2
            self.spread += (min(50.0, (sample.prp - usual) ** 2 / expected) - self.spread) / 8

    def learn(self, sample: Sample, memory: float) -> None:
        usual, trials = self.usual[0], min(memory, self.usual[1])
        total = trials + sample.tried
        self.usual = (usual * trials + sample.prp * sample.tried) / total, total


def _counts(report: Report) -> tuple[int, int]:
    return next(((heard, tried) for key, heard, tried in report.links if key == SOURCE), (0, 0))


def _seconds(first: Report, last: Report) -> float:
    return (last.clock_us - first.clock_us) / 1e6
