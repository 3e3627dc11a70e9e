"""Many nodes, and many mishaps at once."""

from random import Random

import pytest

from mwncast_node.protocol.frames import REPORT_CHANNEL
from tests.scenario import Scenario, content, star, table


def test_a_thousand_receivers_complete_without_flooding_the_source():
    draw = Random(1)
    scenario, data = Scenario(star(*(draw.uniform(0.9, 1.0) for _ in range(1000)))), content(1_000_000)
    scenario.nodes()
    scenario.source(data, expect=1000, rate=20e6)
    result = scenario.run()
    assert result.ok, result.error
    scenario.assert_exact(data)
    assert scenario.network.sent[REPORT_CHANNEL] < 0.02 * len(data)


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
            if victim not in scenario.network.stations:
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
