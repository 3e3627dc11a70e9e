"""A topology cut down to what can matter to a plan, with nodes as numbers.

A relay listens only to the source, so a plan of capacity C takes its relays from the nodes that hear the
source better than C, and serves those that hear it worse. A link can therefore only matter if it leads from
a better-placed node to a worse-placed one and beats what that one hears directly.
"""

from collections.abc import Mapping

from msgspec import Struct

from mwncast_node.planning.model import WEAKEST_HOP, Topology

Shares = dict[tuple[int, ...], float]
"""The share of each non-empty relay set. The time that remains is the source's alone."""


class Problem(Struct, frozen=True):
    direct: list[float]
    """Each receiver's PRP from the source."""
    gains: Mapping[int, Mapping[int, float]]
    """For each possible relay, how much better than the source each receiver that it can help hears it."""
    underserved: list[int]
    """The receivers that can be reached and may need help. Empty if no relay can raise the capacity."""
    floor: float
    """The capacity with the source alone, among the receivers that a plan can reach."""
    ceiling: float
    """No plan does better: some receiver has no path whose two hops both beat this."""
    best_path: list[float]
    """For each receiver, the weaker hop of its best path from the source."""

    def capacity(self, shares: Shares) -> float:
        """The smallest equivalent capacity under these shares."""
        heard = {node: self.direct[node] for node in self.underserved}
        sending: dict[int, float] = {}
        for relays, share in shares.items():
            best: dict[int, float] = {}
            for relay in relays:
                sending[relay] = sending.get(relay, 0.0) + share
                for node, gain in self.gains[relay].items():
                    if gain > best.get(node, 0.0):
                        best[node] = gain
            for node, gain in best.items():
                heard[node] += share * gain
        heard.update({relay: self.direct[relay] * (1 - time) for relay, time in sending.items()})
        return min(self.ceiling, *heard.values())


def reduce(topology: Topology) -> Problem:
    """Takes time in proportion to the nodes and links."""
    number = {name: node for node, name in enumerate(topology.receivers)}
    direct = [topology.prp(topology.source, name) for name in topology.receivers]
    allowed = {
        name: node
        for name, node in number.items()
        if direct[node] >= WEAKEST_HOP and name not in topology.no_relay
    }
    best_path = direct.copy()
    gains: dict[int, dict[int, float]] = {}
    for (sender, receiver), prp in topology.links.items():
        relay, node = allowed.get(sender), number.get(receiver)
        if relay is None or node is None or prp < WEAKEST_HOP:
            continue
        path = prp if prp < direct[relay] else direct[relay]
        if path > direct[node]:
            gains.setdefault(relay, {})[node] = prp - direct[node]
            if path > best_path[node]:
                best_path[node] = path

    reached = [node for node, path in enumerate(best_path) if path > 0]
    ceiling = min((best_path[node] for node in reached), default=0.0)
    floor = min((direct[node] for node in reached), default=0.0)
    useful = {
        relay: {node: gain for node, gain in gains[relay].items() if direct[node] < ceiling}
        for relay in sorted(gains)
    }
    return Problem(
        direct=direct,
        gains={relay: helped for relay, helped in useful.items() if helped},
        underserved=[node for node in reached if direct[node] < ceiling],
        floor=floor,
        ceiling=ceiling,
        best_path=best_path,
    )
