"""Many nodes, and many mishaps at once."""

from functools import partial
from random import Random

import pytest

from mwncast_node.protocol.wire.frames import REPORT_CHANNEL
from mwncast_node.ranges import RangeSet
from tests.scenario import MemoryStore, Scenario, content, star, table


class CheckingStore(MemoryStore):
    """Keeps nothing, so that a thousand fit in memory."""

    def __init__(self, data, offer):
        self.held, self.data = RangeSet(), data

    def write(self, offset, data):
        assert self.data.startswith(data, offset)
        self.held.add(offset, offset + len(data))


def crowd(size, **options):
    """Returns the bytes of reports from a thousand receivers, each of which gets every byte right."""
    draw, data = Random(1), content(size)
    scenario = Scenario(star(*(draw.uniform(0.9, 1.0) for _ in range(1000))))
    scenario.nodes(store=partial(CheckingStore, data))
    scenario.source(data, expect=1000, **options)
    result = scenario.run()
    assert result.ok, result.error
    assert [node.held for node in result.nodes.values()] == [size] * 1000
    return scenario.network.sent[REPORT_CHANNEL]


def test_a_thousand_receivers_take_a_few_reports_each_to_join_and_leave():
    assert crowd(100_000, rate=20e6) < 1000 * 400


@pytest.mark.long
@pytest.mark.timeout(3600)
def test_a_thousand_receivers_report_under_2_percent_of_a_large_file():
    reports = crowd(40_000_000, rate=100e6)
    print(f"reports: {reports} bytes, {reports / 40_000_000:.2%} of the file")
    assert reports < 0.02 * 40_000_000


def test_reports_take_a_bounded_share_of_the_rate_however_many_nodes_there_are():
    def reports_a_second(nodes):
        scenario = Scenario()
        for at in range(nodes):
            scenario.node(f"n{at}")
        scenario.source(content(1_000_000), expect=nodes, rate=1e6)
        scenario.network.run(3)
        before = scenario.network.sent[REPORT_CHANNEL]
        scenario.network.run(8)
        return (scenario.network.sent[REPORT_CHANNEL] - before) / 5

    assert all(0 < reports_a_second(nodes) < 0.012 * 1e6 / 8 for nodes in (5, 60))


class Mishaps:
    def __init__(self, network, draw, names):
        self.network, self.draw = network, draw
        self.reordering = draw.choice([0, 0, 0.002, 0.03])
        self.duplication = draw.choice([0, 0, 0.05, 0.5])
        start = draw.uniform(0, 0.4)
        self.partition = (start, start + draw.choice([0, 0.05, 0.5, 3]))
        self.island = set(draw.sample(names, draw.randint(1, len(names))))

    def __call__(self, sender, receiver, channel, batch):
        draw, (start, stop) = self.draw, self.partition
        if start < self.network.now < stop and (sender in self.island) != (receiver in self.island):
            return []
        batch = batch + [datagram for datagram in batch if draw.random() < self.duplication]
        if not self.reordering:
            return [(0, batch)]
        return [(draw.uniform(0, self.reordering), [datagram]) for datagram in batch]


def mix(seed):
    draw = Random(seed)
    names = [f"n{at}" for at in range(draw.randint(1, 4))]
    links = {("s", name): draw.choice([1.0, 0.95, 0.7, 0.4]) for name in names}
    links |= {(a, b): draw.choice([0, 0.5, 0.9]) for a in names for b in names if a < b}
    relays = [name for name in names if draw.random() < 0.6]
    steady = None
    if relays and len(names) > 1 and draw.random() < 0.3:
        steady = relays[0]
        hidden = next(name for name in names if name != steady)
        links["s", hidden] = 0.0
        links[min(steady, hidden), max(steady, hidden)] = 0.8
    topology = table(links, burst=draw.choice([1, 1, 10]))
    scenario, data = Scenario(topology, seed, key=draw.choice([None, None, bytes(32)])), content(60_000, seed)
    scenario.network.path = Mishaps(scenario.network, draw, names)
    scenario.nodes(relays)
    scenario.source(
        data,
        datagram=draw.choice([600, 1472]),
        rate=draw.choice([None, 2e6, 20e6]),
        channels=draw.choice([2, 3]),
        coding=draw.choice([None, "dense", "systematic"]),
        **draw.choice([{"topology": topology}, {"expect": len(names)}]),
    )
    survivors = set(names)
    victim = draw.choice([*names, "s", None, None])
    if victim not in (None, steady):
        at, back = draw.uniform(0, 0.4), victim == "s" or draw.random() < 0.5

        def crash():
            if victim == "s" and any(scenario.result(name) for name in names):
                return
            if victim not in scenario.network.endpoints or scenario.events("received", victim):
                return
            scenario.network.remove(victim)
            if not back:
                survivors.remove(victim)
            elif victim == "s":
                scenario.network.at(at + 0.3, lambda: scenario.source(data, expect=len(names)))
            else:
                scenario.network.at(at + 0.3, lambda: scenario.node(victim, victim in relays, timeout=20))

        scenario.network.at(at, crash)
    scenario.run()
    if survivors:
        scenario.assert_exact(data, sorted(survivors))


@pytest.mark.parametrize("hundred", range(3))
def test_random_mixes_of_loss_reordering_duplication_partition_and_crash(hundred):
    failures = []
    for seed in range(100 * hundred, 100 * hundred + 100):
        try:
            mix(seed)
        except AssertionError as error:
            failures.append((seed, str(error)[:100]))
    assert not failures
