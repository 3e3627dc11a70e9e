"""The rate controller by itself, fed with the reports that a simple path would give."""

import pytest

from mwncast_node.protocol.congestion.controller import START, RateController, SendLimits
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.signals import DISK_BUSY
from mwncast_node.protocol.results import Limit
from mwncast_node.protocol.wire.frames import SOURCE
from tests.protocol.units.samples import report

BITS, STEP = 12_000, 0.021


class FluidPath:
    """One node behind an endless queue, which reports once a round."""

    def __init__(self, capacity=1e12, start=START):
        self.control, self.capacity = RateController("s", start, 0.0), capacity
        self.now = self.sent = self.arrived = 0.0
        self.sent_at = []

    def run(self, seconds, limits=SendLimits.PACER, reporting=True, **fields):
        control = self.control
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            before, self.sent = self.sent, self.sent + control.rate * STEP / BITS
            self.sent_at.append((self.sent, before, self.now))
            control.on_sent(int(self.sent), BITS)
            control.on_limited(limits)
            self.arrived = min(self.sent, self.arrived + self.capacity * STEP / BITS)
            if reporting:
                slot = int(self.arrived)
                last, first, end = next(each for each in self.sent_at if each[0] >= self.arrived)
                sent_at = end - STEP * (last - self.arrived) / (last - first)
                heard = report(
                    slot=slot, clock_us=round(self.now * 1e6), links=((SOURCE, slot, slot),), **fields
                )
                control.on_report("a", heard, sent_at, LinkEstimator(), self.now)
            control.review(STEP / 2, self.now)
        return control.rate


def test_with_no_queue_the_rate_doubles_each_round():
    assert FluidPath().run(3 * STEP) == 8 * START


@pytest.mark.parametrize("capacity", [2e6, 30e6, 300e6])
def test_it_settles_at_a_bottleneck_and_keeps_the_queue_short(capacity):
    path = FluidPath(capacity)
    path.run(2)
    before = path.arrived
    path.run(3)
    assert (path.arrived - before) * BITS / 3 > 0.9 * capacity
    assert (path.sent - path.arrived) * BITS / capacity < 0.1
    assert path.control.limit == Limit("a", "link")


def test_a_rate_that_is_not_used_is_not_raised():
    path = FluidPath()
    assert path.run(2, SendLimits.APPLICATION) == START
    assert path.control.limit == Limit("s", "input")


@pytest.mark.parametrize(("sign", "cause"), [({"overruns": 1}, "cpu"), ({"backlog": DISK_BUSY + 1}, "disk")])
def test_a_host_that_cannot_keep_up_lowers_the_rate_and_is_named(sign, cause):
    path = FluidPath()
    before = path.run(3 * STEP)
    assert path.run(STEP, **sign) < before
    assert path.control.limit == Limit("a", cause)


def test_the_circuit_breaker_slows_a_source_that_nobody_answers():
    path = FluidPath()
    before = path.run(3 * STEP)
    assert path.run(0.9, reporting=False) == before
    assert path.run(0.3, reporting=False) == before / 2
    assert path.run(9, reporting=False) <= START / 4
