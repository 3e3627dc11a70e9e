"""Transfers with no flags and no table, on the model of one 802.11 channel."""

from typing import NamedTuple

from mwncast_node.emulation.phy import Air
from tests.scenario import Scenario, content


class Aired(NamedTuple):
    seconds: float
    """From the source's launch to the last copy."""
    control: float
    """The share of that time which control frames took."""


def run(topology, phy, size, fading=True, seed=0, limit=300, **options):
    scenario, data = Scenario(topology, seed, air=Air(phy=phy, fading=fading)), content(size)
    scenario.nodes("all")
    scenario.source(data, expect=len(topology.receivers), medium="shared", **options)
    scenario.run(limit)
    scenario.assert_exact(data)
    end = max(scenario.events("received", name)[0][0] for name in topology.receivers)
    return Aired(end, scenario.network.air_time.control_share(0, end)), scenario


def waiting_share(topology, phy, seed=0, seconds=20):
    """The share of the air that is used while the source waits for a node that never comes."""
    scenario = Scenario(topology, seed, air=Air(phy=phy, fading=True))
    scenario.nodes("all")
    scenario.source(content(100_000), expect=len(topology.receivers) + 1, medium="shared")
    scenario.network.run(3 + seconds)
    return scenario.network.air_time.control_share(3, 3 + seconds)
