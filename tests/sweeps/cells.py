"""Every two-hop cell of a measured network, with its table and three channels."""

from typing import NamedTuple

from mwncast_node.planning.model import Topology
from mwncast_node.planning.planner import make_plan
from tests.scenario import Scenario, content

GOOD_LINK = 0.5
LEAST_NODES = 5
CHANNELS = 3


class Reached(NamedTuple):
    share: float
    """Packets a slot, as a share of the plan's capacity."""
    replans: int


def cells_of(network):
    """Each node as the source of those within two hops of it over good links."""
    names = (network.source, *network.receivers)
    good = {one: [other for other in names if network.prp(one, other) >= GOOD_LINK] for one in names}
    for source in names:
        near = {far for each in good[source] for far in (each, *good[each])} | {source}
        if len(near) >= LEAST_NODES:
            # A scenario's source runs on the host "s", so no receiver may have that name.
            new = {name: "s0" if name == "s" != source else name for name in names if name in near}
            links = {
                (new[a], new[b]): prp for (a, b), prp in network.links.items() if a in near and b in near
            }
            yield Topology(source, tuple(new[name] for name in new if name != source), links)


def run(cell, seed=0, size=3_000_000):
    scenario, data = Scenario(cell, seed), content(size)
    scenario.nodes("all")
    scenario.source(data, topology=cell, channels=CHANNELS)
    result = scenario.run(limit=300)
    scenario.assert_exact(data)
    epochs = {event.details["epoch"] for _, event in scenario.events("plan")}
    return Reached(result.throughput / make_plan(cell, CHANNELS).capacity, len(epochs) - 1), scenario
