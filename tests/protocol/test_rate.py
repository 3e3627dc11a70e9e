"""--rate auto, against queues and slow hosts in virtual time."""

from collections import Counter
from itertools import count

import pytest

from mwncast_node.protocol.params import PROBES_PER_BURST
from mwncast_node.protocol.receiver.reassembly import DISK_FULL
from mwncast_node.protocol.results import Limit
from mwncast_node.protocol.wire.datagrams import Arrival
from mwncast_node.protocol.wire.frames import Announce, Phase, parse
from tests.paths import Bottleneck
from tests.scenario import MemoryStore, Scenario, content, deliver, star


def through(rate, limit, loss, size):
    scenario, data = Scenario(), content(size)
    scenario.network.path = neck = Bottleneck(scenario.network, rate, limit, loss)
    scenario.node("a")
    scenario.source(data, expect=1)
    result = scenario.run(limit=200)
    scenario.assert_exact(data)
    return result, neck


@pytest.mark.parametrize("limit", [16_000, 64_000, 8_000_000])
@pytest.mark.parametrize("loss", [0.0, 0.1])
@pytest.mark.slow
def test_a_bottleneck_is_filled_and_not_flooded(limit, loss):
    result, neck = through(20e6, limit, loss, 10_000_000)
    assert neck.carried * 8 / result.seconds > 0.8 * 20e6
    assert neck.dropped < 0.05 * neck.offered
    assert neck.longest_wait < 0.25
    assert result.limit.cause == "link"


def test_a_link_that_gets_worse_does_not_lower_the_rate():
    scenario, data = Scenario(), content(10_000_000)
    scenario.network.path = neck = Bottleneck(scenario.network, 20e6, 64_000, 0.01)
    scenario.network.at(1.5, lambda: setattr(neck, "loss", 0.3))
    scenario.node("a")
    scenario.source(data, expect=1)
    result = scenario.run()
    scenario.assert_exact(data)
    assert neck.carried * 8 / result.seconds > 0.8 * 20e6
    assert neck.dropped < 0.05 * neck.offered


def test_a_link_far_slower_than_the_first_rate():
    result, neck = through(1e6, 64_000, 0.0, 2_000_000)
    assert result.bytes * 8 / result.seconds > 0.6 * 1e6
    assert neck.dropped < 0.1 * neck.offered


@pytest.mark.parametrize(
    "cell", [star(0.7), star(*[0.9] * 6), star(*[0.9] * 4, burst=20), star(0.9, 0.9, delay=0.02, jitter=0.02)]
)
def test_steady_loss_bursts_and_jitter_do_not_hold_the_rate_down(cell):
    scenario = Scenario(cell)
    scenario.nodes()
    scenario.source(content(10_000_000), expect=len(cell.receivers))
    assert scenario.run().rate > 400e6


def announced_report_intervals(path):
    """In milliseconds, from the announcements that went with a file's symbols."""
    scenario, data, intervals = Scenario(), content(20_000_000), []

    def watched(sender, receiver, channel, batch):
        bodies = (getattr(frame, "body", None) for frame in parse(batch[-1:], Counter()))
        intervals.extend(
            body.report_ms for body in bodies if isinstance(body, Announce) and body.phase is Phase.SENDING
        )
        return path(batch) if sender == "s" else [(0, batch)]

    scenario.network.path = watched
    scenario.node("a")
    scenario.source(data, expect=1)
    scenario.run()
    scenario.assert_exact(data)
    return intervals


def test_on_a_fast_path_reports_come_more_often_only_at_first():
    intervals = announced_report_intervals(lambda batch: [(0, batch)])
    assert intervals[0] == 5
    assert intervals[-1] >= 15


@pytest.mark.parametrize(("held_up", "first_interval"), [(1, 5), (100, 15)])
def test_a_path_counts_as_fast_once_any_burst_of_probes_was(held_up, first_interval):
    bursts = count(1)

    def path(batch):
        if len(batch) >= PROBES_PER_BURST and next(bursts) <= held_up:
            return [(0, batch[:3]), (0.002, batch[4:])]
        return [(0, batch)]

    assert announced_report_intervals(path)[0] == first_interval


def test_a_fixed_rate_is_kept_and_named():
    scenario = Scenario(star(0.9))
    scenario.nodes()
    scenario.source(content(3_000_000), expect=1, rate=10e6)
    result = scenario.run()
    assert scenario.network.sent[0] * 8 / result.seconds == pytest.approx(10e6, rel=0.03)
    assert result.reached_rate == pytest.approx(10e6, rel=0.03)
    assert result.limit == Limit("s", "rate")


class SlowHost:
    """Reads `pace` datagrams a second from a socket with `room` for them. 208 KiB holds 140."""

    def __init__(self, scenario, label, pace, room=140):
        self.network, self.label, self.pace, self.room = scenario.network, label, pace, room
        self.free_at, self.overrun = 0.0, False

    def __call__(self, sender, receiver, channel, batch):
        if receiver != self.label:
            return [(0, batch)]
        now = self.network.now
        wait = max(0.0, self.free_at - now)
        kept = batch[: max(0, int(self.room - wait * self.pace))]
        arrival = Arrival(self.overrun, wait)
        if kept:
            self.free_at, self.overrun = now + wait + len(kept) / self.pace, False
            self.network.at(now + wait, lambda: self.read(channel, kept, arrival))
        self.overrun |= len(kept) < len(batch)
        return []

    def read(self, channel, batch, arrival):
        if endpoint := self.network.endpoints.get(self.label):
            deliver(endpoint, channel, batch, self.network.now, arrival)
            self.network.turn(self.label)


@pytest.mark.parametrize(("rate", "seed"), [(None, 0), (None, 1), (None, 2), (100e6, 0)])
def test_a_slow_host_is_named_and_not_taken_for_a_lossy_link(rate, seed):
    scenario, data = Scenario(seed=seed), content(12_000_000)
    scenario.network.path = SlowHost(scenario, "slow", 4000)
    scenario.node("quick")
    scenario.node("slow")
    scenario.source(data, expect=2, rate=rate)
    result = scenario.run()
    scenario.assert_exact(data)
    assert rate or result.throughput > 0.89
    assert result.limit == Limit("slow", "cpu")
    assert result.nodes["slow"].links["s"].prp > 0.95
    assert result.seconds < 1.6 * result.packets / 4000
    assert bool(scenario.events("overrun")) == bool(rate)


def test_the_first_rise_does_not_overflow_the_socket_of_a_host_whose_reports_are_few():
    scenario, data = Scenario(star(1.0, 0.5)), content(20_000_000)
    scenario.network.path = SlowHost(scenario, "n2", 20_000, room=3500)
    scenario.nodes()
    scenario.source(data, expect=2)
    result = scenario.run()
    scenario.assert_exact(data)
    assert result.limit == Limit("n2", "cpu")
    assert result.nodes["n2"].overruns == 0


def test_a_slow_disk_is_named():
    scenario, data = Scenario(), content(60_000_000)

    class SlowDisk(MemoryStore):
        idle_at = 0.0

        @property
        def backlog(self):
            return int(max(0.0, self.idle_at - scenario.network.now) * 10e6)

        def write(self, offset, data):
            self.idle_at = max(self.idle_at, scenario.network.now) + len(data) / 10e6
            super().write(offset, data)

    scenario.node("a", store=SlowDisk)
    scenario.source(data, expect=1)
    result = scenario.run()
    assert result.limit == Limit("a", "disk")
    assert result.seconds < 7
    assert result.repairs < 0.2 * result.packets


def test_no_more_than_the_limit_waits_for_a_stalled_disk_and_the_rest_comes_again():
    scenario, data, backlogs = Scenario(), content(DISK_FULL + 6_000_000), []

    class StalledDisk(MemoryStore):
        @property
        def backlog(self):
            backlogs.append(self.held.total if scenario.network.now < 0.6 else 0)
            return backlogs[-1]

    scenario.node(
        "a", store=lambda offer: scenario.stores.setdefault(("a", offer.identity), StalledDisk(offer))
    )
    scenario.source(data, expect=1, rate=1e9)
    assert scenario.run().repairs > 0
    assert DISK_FULL <= max(backlogs) < DISK_FULL + 1_000_000
    scenario.assert_exact(data)
