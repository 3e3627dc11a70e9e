"""Less depth: give each node a level, and use only the links that lead to a deeper one.

The fewest frames come from letting each relay hear every earlier one, however faintly. That strings the
relays into a chain several times as long as the mesh is wide, and a packet waits at each of them.
"""

import math
from collections.abc import Mapping, Sequence

from mwncast_node.planning.mesh.graph import SOURCE, WEAKEST_TWO_WAY, Graph, Links, reverse

SHARED_FRAME = 0.2
"""What a frame that a node sends anyway counts for in the cost of a path."""


def shallowest_levels(graph: Graph, order: Sequence[int], offers: Links, enough: float) -> list[int]:
    """The first level at which each node has a helper, and `enough` of the symbols offered, above it."""
    levels = [0] * graph.size
    for node in order[1:]:
        helpers = graph.helpers[node].intersection(offers[node])
        deepest, heard = min((levels[helper] for helper in helpers), default=0), 0.0
        for sender in sorted(offers[node], key=levels.__getitem__):
            if heard >= enough:
                break
            deepest, heard = max(deepest, levels[sender]), heard + offers[node][sender]
        levels[node] = deepest + 1
    return levels


def within_hops(graph: Graph, max_hops: int, sending: Mapping[str, float]) -> Graph:
    """The nodes that `max_hops` reach, with links on which no path is longer.

    Each node takes its cheapest path of so many hops, and goes as deep as the paths through it allow.
    `sending` has the frames a packet of an earlier plan, which draws the paths to its relays.
    """
    steps = _cheapest_paths(graph, max_hops, [sending.get(name, 0.0) for name in graph.names])
    levels = {SOURCE: 0}
    # Each node that is on a path, with the level that it must have, by the hops that the path may take to it.
    wanted = {node: max_hops for step in steps for node in step}
    for step in reversed(steps):
        for node, level in [(node, wanted.pop(node)) for node in step if node in wanted]:
            levels[node] = min(level, levels.get(node, level))
            wanted[step[node]] = min(level - 1, wanted.get(step[node], level))

    kept = {node: at for at, node in enumerate(sorted(levels))}
    out = [
        {kept[node]: prp for node, prp in graph.out[sender].items() if levels.get(node, 0) > levels[sender]}
        for sender in kept
    ]
    into = reverse(out)
    helpers = [
        frozenset(kept[helper] for helper in graph.helpers[node] if kept.get(helper) in into[at])
        for node, at in kept.items()
    ]
    return Graph([graph.names[node] for node in kept], out, into, helpers)


def _cheapest_paths(graph: Graph, max_hops: int, sending: list[float]) -> list[dict[int, int]]:
    """Bellman-Ford. For each count of hops, the nodes whose path it improves, and their last hop's sender."""
    costs = [0.0] + [math.inf] * (graph.size - 1)
    steps: list[dict[int, int]] = []
    changed = {SOURCE: 0.0}
    while changed and len(steps) < max_hops:
        step = {}
        for sender, before in changed.items():
            for node, prp in graph.out[sender].items():
                cost = before + 1 / prp - (1 - SHARED_FRAME) * min(sending[sender], 1 / prp)
                if graph.helpers[node] and sender not in graph.helpers[node]:
                    cost += 1 / WEAKEST_TWO_WAY
                if cost < costs[node]:
                    costs[node], step[node] = cost, sender
        steps.append(step)
        changed = {node: costs[node] for node in step}
    return steps
