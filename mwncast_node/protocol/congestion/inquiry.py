"""Why one link delivers less than it used to: the path is full, or the link itself got worse.

Loss alone cannot tell. So an inquiry measures what the link delivers while it is overloaded, then what it
loses at a rate at which it cannot be. If the loss went away, the capacity is the one over the other.
"""

from typing import NamedTuple

from mwncast_node.protocol.congestion.delivery import Counts, LinkDelivery, Reading, Sample, surprise
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.signals import Path
from mwncast_node.protocol.congestion.states import RateTrigger

SHORTFALL = 0.96
"""The share of its baseline under which a link falls short."""
SUSPICION = 4.0
"""The surprise at which two samples are no longer taken to be alike."""
CONFIRM_FRAMES, BASELINE_FRAMES, MEASURING_TIME = 8, 24, 0.04
"""Each measurement takes at least this many frames heard, and this many seconds."""
MOST_FRAMES_TRIED, MOST_TIME = 200, 0.25
"""On a link that delivers almost nothing, it ends after these."""
POOR_PRP, LONGEST_TIME = 0.25, 3.0
"""At a low rate that takes a minute, so a link this poor gets these seconds and BASELINE_FRAMES tries."""
DEAD_TIME = 1.0
"""A full path still delivers something, so a link that gives nothing for this long is down."""
DEEPEST_CUT = 64
"""One step divides the rate by at most this. A policer's bucket can let it get so far above the limit."""
PROBE_FRAMES = 48
"""Frames that the fullest link should deliver in a round, where loss is the only sign of its limit."""


class InquiryStep(NamedTuple):
    trigger: RateTrigger
    rate: float = 0.0
    """For CONFIRMED, the rate at which to measure next. For FULL, the capacity."""


NOT_FULL = InquiryStep(RateTrigger.NOT_FULL)


class Inquiry:
    """`rate` is what to go back to if the path was not full.

    `expected` is a capacity that was found often enough for one more measurement to confirm it.
    """

    def __init__(
        self,
        name: str,
        path: Path,
        link: LinkEstimator,
        delivery: LinkDelivery,
        rate: float,
        after_probe: bool,
        expected: float | None,
    ) -> None:
        self.name, self.path, self.link = name, path, link
        self.rate, self.after_probe = rate, after_probe
        self.queue = 0.0
        """Seconds of queueing while the path was overloaded."""
        self.probe_slots = 0.0
        """How long a later probe of this limit must last."""
        self._delivery = delivery
        self._expected = expected
        self._overloaded: Sample | None = None
        self._full: Sample | None = None
        """The sample before that, if it was shown to be of a full path."""
        self._first: Reading | None = None
        """Where the present measurement began."""

    def measure(self, reading: Reading, rate: float, bits: int) -> InquiryStep | None:
        """`rate` is the present one, and a slot has so many `bits`. None until a measurement is complete."""
        self._first = self._first or reading
        sample = Sample.between(self._first, reading)
        heard, tried = sample.counts
        if tried >= CONFIRM_FRAMES and not heard and sample.seconds > DEAD_TIME:
            return NOT_FULL
        enough = heard >= (BASELINE_FRAMES if self._overloaded else CONFIRM_FRAMES)
        enough |= tried >= MOST_FRAMES_TRIED and sample.seconds > MOST_TIME
        enough |= tried >= BASELINE_FRAMES and heard < POOR_PRP * tried and sample.seconds > LONGEST_TIME
        if not enough or sample.seconds < MEASURING_TIME:
            return None
        self._first = None
        if self._overloaded:
            return self._on_unloaded(self._overloaded, sample, rate, bits)
        return self._on_overloaded(sample, rate, bits)

    def _on_overloaded(self, sample: Sample, rate: float, bits: int) -> InquiryStep:
        baseline, expected = self._delivery.baseline, self._expected
        if (
            sample.counts.prp >= SHORTFALL * baseline.prp
            or sample.surprise(baseline, self.link.dispersion) < 1
        ):
            return NOT_FULL
        self.queue = self.path.queue
        self.probe_slots = PROBE_FRAMES * sample.slots / sample.counts.tried / baseline.prp
        capacity = self._capacity(sample, bits)
        if expected and abs(capacity - expected) < 0.1 * expected:
            return InquiryStep(RateTrigger.FULL, (capacity + expected) / 2)
        return self._unload(sample, rate, bits)

    def _on_unloaded(self, overloaded: Sample, sample: Sample, rate: float, bits: int) -> InquiryStep:
        delivery, before = self._delivery, self._delivery.baseline
        cured = sample.counts.prp > min((overloaded.counts.prp + before.prp) / 2, 2.5 * overloaded.counts.prp)
        if not cured or surprise(sample.counts, before) > SUSPICION:
            delivery.restart(Counts())
        delivery.learn(sample.counts)
        if not cured and self._full:
            delivery.learn(overloaded.counts)
            return InquiryStep(RateTrigger.FULL, self._capacity(self._full, bits))
        if not cured:
            self.link.replace_counts(*sample.counts)
            return NOT_FULL
        if sample.counts.prp < 0.9 and sample.delivery_rate > 0.8 * overloaded.delivery_rate:
            # Sending less delivered no less, so the path is still full, as it was for the baseline.
            delivery.restart(sample.counts)
            self._full = overloaded
            return self._unload(sample, rate, bits)
        return InquiryStep(RateTrigger.FULL, min(self.rate, self._capacity(overloaded, bits)))

    def _capacity(self, overloaded: Sample, bits: int) -> float:
        return overloaded.delivery_rate * bits / max(1e-3, self._delivery.baseline.prp)

    def _unload(self, overloaded: Sample, rate: float, bits: int) -> InquiryStep:
        """Under what was delivered the path cannot be full. A poor link need not go as far down as that."""
        self._overloaded = overloaded
        wanted = max(0.9 * overloaded.delivery_rate * bits, 0.5 * self._capacity(overloaded, bits))
        return InquiryStep(RateTrigger.CONFIRMED, min(max(wanted, rate / DEEPEST_CUT), 0.9 * rate))
