"""Whether a link delivers less of what is sent than it does when the path is not full."""

from collections import deque
from math import log
from typing import NamedTuple

from mwncast_node.protocol.congestion.estimator import burst_dispersion

LEAST_TRIALS = 12
"""Counts are gathered into samples of at least this many frames."""
WINDOW = 8
"""Samples that are compared with the baseline before they may join it."""
MEMORY = 4000
"""Trials that the baseline rests on at most."""
DOUBTED_PRP, DOUBT_TRIALS = 0.15, 64


class Counts(NamedTuple):
    heard: float = 0.0
    tried: float = 0.0

    @property
    def prp(self) -> float:
        return min(1.0, self.heard / self.tried) if self.tried else 0.0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(self.heard + other.heard, self.tried + other.tried)


def surprise(one: Counts, other: Counts) -> float:
    """The G statistic for two samples having one PRP. It is about the square of a z score."""
    return 2 * (_log_likelihood(one) + _log_likelihood(other) - _log_likelihood(one.plus(other)))


def doubted(first: Counts) -> Counts:
    """The first baseline of a node's best link. One that delivers almost nothing may be full already."""
    return (
        Counts(DOUBTED_PRP * DOUBT_TRIALS, DOUBT_TRIALS) if first.tried and first.prp < DOUBTED_PRP else first
    )


def _log_likelihood(counts: Counts) -> float:
    prp = counts.prp
    return counts.tried * (prp * log(prp) + (1 - prp) * log(1 - prp)) if 0 < prp < 1 else 0.0


class Reading(NamedTuple):
    """A link's totals in one report, with the node's latest slot and its clock when that arrived."""

    heard: int
    tried: int
    gaps: int
    slot: int
    seconds: float


class Sample(NamedTuple):
    counts: Counts
    gaps: int
    slots: int
    seconds: float

    @classmethod
    def between(cls, first: Reading, last: Reading) -> "Sample":
        counts = Counts(max(0, last.heard - first.heard), max(0, last.tried - first.tried))
        return cls(
            counts, last.gaps - first.gaps, last.slot - first.slot, max(1e-6, last.seconds - first.seconds)
        )

    def surprise(self, usual: Counts, dispersion: float) -> float:
        """One long gap is one piece of evidence, however many frames it took. `dispersion` is the link's."""
        heard, tried = self.counts
        bursts = burst_dispersion(self.counts.prp, (tried - heard) / max(1, self.gaps))
        return surprise(self.counts, usual) / max(dispersion, bursts)

    @property
    def delivery_rate(self) -> float:
        """The slots a second that a link with no loss would need, to deliver as much."""
        return self.slots / self.seconds * self.counts.prp


class Shortfall(NamedTuple):
    surprise: float
    run: Sample
    usual: Counts
    """The baseline, with the samples before the run."""


class LinkDelivery:
    """`baseline` is what the link delivers when only its own loss is in the way.

    Unless a call says `learning`, the rate is close to one at which frames were dropped. Loss that crept up
    with the rate would then pass for the link's own, so samples do not join the baseline.
    """

    def __init__(self, baseline: Counts, first: Reading) -> None:
        self.baseline = baseline
        self._previous = self._latest = first
        self._marks = deque([first])

    def follow(self, reading: Reading, learning: bool) -> bool:
        """Take in a report's totals, and say whether they end a sample."""
        self._previous, self._latest, marks = self._latest, reading, self._marks
        if reading.tried - marks[-1].tried < LEAST_TRIALS:
            return False
        marks.append(reading)
        if len(marks) > WINDOW + 1:
            oldest = Sample.between(marks.popleft(), marks[0]).counts
            if learning or not self.baseline.tried:
                self.learn(oldest)
        return True

    def shortfall(self, below: float, dispersion: float, learning: bool) -> Shortfall | None:
        """The most surprising run of the latest samples that has under this share of the usual PRP."""
        *earlier, last = self._marks
        latest, found = Sample.between(earlier[-1], last).counts.prp, []
        for first in earlier if latest < below else ():
            run, usual = Sample.between(first, last), self.baseline
            if learning:
                usual = usual.plus(Sample.between(earlier[0], first).counts)
            if max(latest, run.counts.prp) < below * usual.prp:
                found.append(Shortfall(run.surprise(usual, dispersion), run, usual))
        return max(found, default=None)

    def latest_share(self, totals: Counts) -> float:
        """Of its baseline, what the link delivered over the two reports up to these totals."""
        counts = Counts(totals.heard - self._previous.heard, totals.tried - self._previous.tried)
        return min(1.0, counts.prp / self.baseline.prp) if counts.tried and self.baseline.prp else 1.0

    def learn(self, counts: Counts) -> None:
        fading = min(1.0, MEMORY / max(1.0, self.baseline.tried))
        self.baseline = Counts(self.baseline.heard * fading, self.baseline.tried * fading).plus(counts)

    def learn_samples(self) -> None:
        self.learn(Sample.between(self._marks[0], self._latest).counts)
        self.restart()

    def restart(self, baseline: Counts | None = None) -> None:
        """The samples so far are accounted for."""
        self._marks = deque([self._latest])
        if baseline is not None:
            self.baseline = baseline
