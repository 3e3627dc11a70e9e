"""Packets fit the smallest MTU at any node, and on the way to it."""

from functools import partial

import pytest

from tests.scenario import Scenario, content, star, table

LINE = table({("s", "r"): 0.9, ("r", "n1"): 0.9})


def narrow(size, since=lambda: True):
    """Nothing larger reaches n1."""

    def path(sender, receiver, channel, batch):
        return [(0, [each for each in batch if receiver != "n1" or len(each) <= size or not since()])]

    return path


@pytest.mark.parametrize("key", [None, bytes(32)], ids=["plain", "keyed"])
@pytest.mark.parametrize("cell", [star(0.9, 0.9), LINE], ids=["direct", "relayed"])
@pytest.mark.parametrize("joins_at", [0, 0.6])
def test_packets_shrink_to_a_nodes_mtu(key, cell, joins_at):
    scenario, data = Scenario(cell, path=narrow(1372), key=key), content(500_000)
    scenario.node(next(name for name in cell.receivers if name != "n1"), relay=True)
    scenario.network.at(joins_at, lambda: scenario.node("n1").set_max_datagram(1372))
    scenario.source(data, expect=2, wait=0.3, rate=4e6)
    result = scenario.run()
    assert result.ok, result.error
    assert 1200 < result.packet_size < 1372
    scenario.assert_exact(data)


@pytest.mark.parametrize("size", [1, 20_000, 500_000])
@pytest.mark.parametrize("cell", [star(1.0), star(0.6), LINE], ids=["clean", "lossy", "relayed"])
@pytest.mark.parametrize("told", [False, True])
def test_a_narrow_hop_that_nobody_knows_of_is_found(size, cell, told):
    scenario, data = Scenario(cell, path=narrow(1300)), content(size)
    scenario.nodes(["r"])
    scenario.source(data, rate=4e6, **{"topology": cell} if told else {"expect": len(cell.receivers)})
    result = scenario.run()
    assert result.ok, result.error
    assert scenario.events("mtu")
    scenario.assert_exact(data)


def test_a_path_that_narrows_midway_is_followed():
    scenario, data = Scenario(star(0.9)), content(2_000_000)
    scenario.network.path = narrow(1300, lambda: scenario.network.now > 1)
    scenario.nodes()
    scenario.source(data, expect=1, rate=4e6)
    assert scenario.run().ok
    scenario.assert_exact(data)


@pytest.mark.parametrize("options", [{"expect": 1}, {"expect": 1, "adapt": False}])
def test_the_source_follows_its_own_mtu_down(options):
    scenario, data = Scenario(star(0.9)), content(1_000_000)
    scenario.network.path = narrow(1444, lambda: scenario.network.now > 1)
    scenario.nodes()
    source = scenario.source(data, rate=4e6, **options)
    scenario.network.at(1, partial(source.set_max_datagram, 1444))
    assert scenario.run().packet_size > 1380
    scenario.assert_exact(data)


@pytest.mark.parametrize("known", [False, True])
def test_a_one_way_node_that_cannot_take_the_packets_names_the_mtu(known):
    scenario = Scenario(star(0.9), path=narrow(1372))
    node = scenario.node("n1")
    if known:
        node.set_max_datagram(1372)
    scenario.source(content(500_000), feedback=False, rate=4e6)
    scenario.run()
    assert "--mtu" in scenario.result("n1").error


@pytest.mark.parametrize("seed", range(5))
def test_bursts_of_loss_are_not_taken_for_a_narrow_hop(seed):
    scenario = Scenario(star(0.4, 0.6, burst=20), seed)
    scenario.nodes()
    scenario.source(content(200_000), expect=2, rate=4e6)
    assert scenario.run().ok
    assert not scenario.events("mtu")
