"""The rate controller by itself, fed with the reports that a simple path would give."""

from random import Random

import pytest

from mwncast_node.protocol.congestion.controller import FAST_START, START, RateController, SendLimits
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.signals import DISK_BUSY
from mwncast_node.protocol.congestion.states import RateState
from mwncast_node.protocol.results import Limit
from tests.protocol.units.samples import report

BITS, STEP = 12_000, 0.021


class FluidPath:
    """One node, which reports at every step. It is behind a queue that holds `queue` seconds, then `loss`."""

    def __init__(self, capacity=1e12, queue=1e9, loss=0.0, delay=0.0, fixed=None):
        self.events = []
        self.control, self.link = RateController("s", fixed, self.events, 0.0), LinkEstimator()
        self.capacity, self.queue, self.loss, self.delay = capacity, queue, loss, delay
        self.now = self.waiting = self.sent = self.heard = self.carried = 0.0
        self.reports, self.counted, self.random = [], (0, 0), Random(1)

    def run(self, seconds, limits=SendLimits.PACER, reporting=True, **fields):
        """Returns the rate at the end."""
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            self.send(self.control.rate * STEP / BITS, limits)
            while self.reports and self.reports[0][0] <= self.now:
                _, *news = self.reports.pop(0)
                if reporting:
                    self.report(*news, **fields)
            self.control.review(STEP / 2, 2 * self.delay, self.now)
        return self.control.rate

    def send(self, frames, limits):
        pace = self.capacity / BITS
        taken = min(frames, pace * (STEP + self.queue) - self.waiting)
        leaving = min(self.waiting + taken, pace * STEP)
        self.waiting += taken - leaving
        noise = self.random.gauss(0, (taken * self.loss * (1 - self.loss)) ** 0.5)
        self.heard += min(taken, max(0.0, taken * (1 - self.loss) + noise))
        self.sent, self.carried = self.sent + frames, self.carried + leaving
        self.control.on_sent(int(self.sent), BITS)
        self.control.on_limited(limits)
        arrives = self.now + self.waiting / pace + self.delay
        self.reports.append((arrives + self.delay, int(self.sent), int(self.heard), self.now, arrives))

    def report(self, slot, heard, sent_at, arrived_at, bystander=False, **fields):
        overloaded = self.control.overloaded_after(self.counted[1])
        self.link.observe(heard - self.counted[0], slot - self.counted[1], overloaded)
        self.counted = heard, slot
        body = report(slot=slot, clock_us=round(arrived_at * 1e6), **fields)
        self.control.on_report("a", body, sent_at, [self.link], self.now, bystander)

    def shares(self, seconds):
        """What is carried and what is offered over this time, as shares of the capacity."""
        carried, sent = self.carried, self.sent
        self.run(seconds)
        room = self.capacity * seconds / BITS
        return (self.carried - carried) / room, (self.sent - sent) / room


def test_with_no_queue_the_rate_doubles_each_round():
    assert FluidPath().run(3 * STEP) == 8 * START


@pytest.mark.parametrize(("least_probed", "first"), [(1e9, FAST_START), (100e6, START)])
def test_it_starts_higher_only_if_every_node_got_its_probes_quickly(least_probed, first):
    path = FluidPath()
    path.control.start_at(START, 1e9, least_probed)
    assert path.run(STEP) == 2 * first


@pytest.mark.parametrize(
    ("interval", "slots", "rises"), [(0.005, 400, True), (0.005, 100, False), (0.015, 400, False)]
)
def test_a_round_ends_early_only_with_frequent_reports_and_many_slots(interval, slots, rises):
    path = FluidPath()
    path.now = 0.008
    path.send(slots, SendLimits.PACER)
    path.report(*path.reports.pop()[1:])
    path.control.review(interval, 0.0, path.now)
    assert (path.control.rate > START) == rises


# The capacity, the queue in seconds, the loss and the one-way delay. Then what was recorded once it had
# settled: the shares of the capacity that it carried, and that it offered.
RECORDED = [
    (100e3, 0.0, 0.0, 0.0, 0.99, 1.20),
    (100e3, 0.0, 0.2, 0.0, 0.84, 1.19),
    (100e3, 0.5, 0.0, 0.0, 1.00, 1.34),
    (100e3, 0.5, 0.2, 0.0, 0.94, 1.54),
    (2e6, 0.0, 0.0, 0.0, 0.97, 0.98),
    (2e6, 0.0, 0.2, 0.0, 0.90, 1.04),
    (2e6, 0.5, 0.0, 0.0, 1.00, 1.00),
    (2e6, 0.5, 0.2, 0.0, 1.00, 1.00),
    (100e6, 0.0, 0.0, 0.0, 0.99, 0.99),
    (100e6, 0.0, 0.2, 0.0, 0.99, 1.00),
    (100e6, 0.5, 0.0, 0.0, 1.00, 1.00),
    (100e6, 0.5, 0.2, 0.0, 1.00, 1.00),
    (10e9, 0.0, 0.0, 0.0, 0.99, 0.99),
    (10e9, 0.0, 0.2, 0.0, 0.98, 0.99),
    (10e9, 0.5, 0.0, 0.0, 1.00, 1.00),
    (10e9, 0.5, 0.2, 0.0, 1.00, 1.00),
    (20e6, 0.0, 0.0, 0.03, 0.99, 0.99),
    (20e6, 0.0, 0.2, 0.03, 0.95, 0.99),
    (20e6, 0.01, 0.0, 0.03, 1.00, 1.00),
    (20e6, 0.01, 0.2, 0.03, 0.98, 0.99),
    (20e6, 1.0, 0.0, 0.03, 1.00, 1.00),
    (20e6, 1.0, 0.2, 0.03, 1.00, 1.00),
    (20e6, 0.0, 0.0, 0.3, 0.99, 1.02),
    (20e6, 0.0, 0.2, 0.3, 1.00, 1.06),
    (20e6, 0.01, 0.0, 0.3, 1.00, 1.00),
    (20e6, 0.01, 0.2, 0.3, 0.93, 0.96),
    (20e6, 1.0, 0.0, 0.3, 1.00, 1.00),
    (20e6, 1.0, 0.2, 0.3, 1.00, 1.00),
]


def settled(capacity, queue, loss, delay):
    path, seconds = FluidPath(capacity, queue, loss, delay), 20 if capacity > 1e6 else 200
    path.link.observe(round(14 * (1 - loss)), 14)
    path.run(seconds)
    return path.shares(seconds), path


@pytest.mark.parametrize(("capacity", "queue", "loss", "delay", "carried", "offered"), RECORDED)
def test_the_rate_against_loss_queue_and_delay(capacity, queue, loss, delay, carried, offered):
    shares, path = settled(capacity, queue, loss, delay)
    assert shares == pytest.approx((carried, offered), abs=0.02)
    assert shares[0] > 0.8 and shares[1] < 2
    assert path.control.limit == Limit("a", "link")


@pytest.mark.parametrize("capacity", [2e6, 30e6, 300e6])
def test_it_settles_at_a_bottleneck_and_keeps_the_queue_short(capacity):
    path = FluidPath(capacity)
    path.run(2)
    assert path.shares(3)[0] > 0.9
    assert path.waiting * BITS / capacity < 0.1


@pytest.mark.parametrize("queue", [0.0, 1.0])
@pytest.mark.parametrize("change", [0.2, 5])
def test_it_follows_a_capacity_that_changes(queue, change):
    path = FluidPath(20e6, queue)
    path.run(10)
    path.capacity *= change
    path.run(6)
    carried, offered = path.shares(5)
    assert carried > 0.85 and offered < 1.15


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


def test_the_circuit_breaker_slows_a_source_that_nobody_answers_until_somebody_does():
    path = FluidPath()
    before = path.run(3 * STEP)
    assert path.run(0.9, reporting=False) == before
    assert path.run(0.3, reporting=False) == before / 2
    assert path.run(9, reporting=False) <= START / 4
    assert [event.kind for event in path.events] == ["breaker"]
    assert path.run(2 * STEP) >= START


def test_reports_from_a_node_that_needs_no_data_do_not_raise_the_rate_or_hold_off_the_breaker():
    path = FluidPath()
    before = path.run(3 * STEP)
    assert path.run(0.9, bystander=True) <= 2 * before
    assert path.run(3.2, bystander=True) <= before / 4


@pytest.mark.parametrize("queue", [0.0, 0.5])
def test_the_circuit_breaker_gives_up_a_fixed_rate_that_congests_the_path(queue):
    path = FluidPath(100e6, queue, fixed=20e6)
    path.run(2)
    path.capacity = 5e6
    assert path.run(2.5) == 20e6
    path.run(8)
    assert path.shares(5) == pytest.approx((1, 1), abs=0.15)
    assert [event.kind for event in path.events] == ["breaker"]
    path.capacity = 100e6
    assert path.run(15) == 20e6


def test_the_circuit_breaker_leaves_a_fixed_rate_alone_on_a_link_that_is_only_lossy():
    path = FluidPath(fixed=20e6)
    path.run(2)
    path.loss = 0.5
    assert path.run(10) == 20e6
    assert path.control.state is RateState.FIXED and not path.events


def test_a_path_that_is_full_from_the_first_frame_is_not_taken_for_a_lossy_one():
    """As a node that joins late finds it, with no probe to show what the link loses by itself."""
    path = FluidPath(300e3, 0.0)
    path.run(20)
    carried, offered = path.shares(60)
    assert carried > 0.85 and offered < 1.15


@pytest.mark.parametrize(("limits", "bound"), [(SendLimits.NONE, True), (SendLimits.APPLICATION, False)])
def test_the_source_is_cpu_bound_only_while_nothing_else_holds_it_back(limits, bound):
    path = FluidPath()
    path.run(5 * STEP, limits)
    assert path.control.cpu_bound is bound
    path.run(STEP)
    assert not path.control.cpu_bound


def test_after_a_host_was_held_up_for_a_moment_the_rate_soon_returns():
    path = FluidPath(2e9)
    before = path.run(3)
    path.send(1, SendLimits.PACER)
    _, slot, heard, sent_at, arrived_at = path.reports.pop()
    path.report(slot, heard, sent_at, arrived_at + 0.15, waited_us=150_000)
    assert path.control.limit == Limit("a", "cpu")
    assert path.control.rate == pytest.approx(before / 2)
    assert path.run(8 * STEP) > 0.7 * before
