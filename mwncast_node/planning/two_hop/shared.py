"""Two hops on a shared medium, where every frame costs the same air and the plan needs the fewest.

A node may relay only if the source's frames alone give it every packet. So the more the source sends, the
more relays there are to choose from, and the problem is not convex. With the relays ranked by how well they
hear the source it is a linear program for each rank of the weakest one, and branch and bound over ranges of
that rank solves only a few of them.
"""

import heapq
import math
import time
from collections.abc import Collection

from mwncast_node.planning.cover import least_cover
from mwncast_node.planning.model import MAX_SETS, WEAKEST_HOP, RelaySet, Topology

SOURCE = -1
Frames = dict[int, float]
"""Frames a packet, for the source and for each relay by its rank."""

SIMPLICITY = 1.02
"""A plan may take this much more air than the best, if that lets it have fewer relays."""
RELAY_WORTH = 1.01
"""No one relay is dropped at a greater cost than this."""
GAP = 1.003
"""The search ends when nothing can beat its plan by this factor."""


def plan_shared(topology: Topology, deadline: float) -> tuple[RelaySet, ...]:
    """The source's own set, then a silent set for each relay."""
    cell = _Cell(topology)
    if not cell.direct or cell.alone <= SIMPLICITY * cell.lower_bound():
        return (RelaySet((), 1.0),)
    frames = _simplify(cell, _search(cell, deadline), deadline)
    total = math.fsum(frames.values())
    ends = [node for node, prp in cell.direct.items() if prp * frames[SOURCE] < 1 - 1e-7]
    sets = [RelaySet((), frames.pop(SOURCE) / total)]
    for rank in sorted(frames):
        relay = cell.relays[rank]
        listens = {node: relay for node in ends if rank in cell.heard[node]}
        sets.append(RelaySet((relay,), frames[rank] / total, listens, silent=True))
    return tuple(sets)


class _Cell:
    """The nodes that two hops reach, and the relays in falling order of their PRP from the source."""

    def __init__(self, topology: Topology) -> None:
        direct = {node: topology.prp(topology.source, node) for node in topology.receivers}
        weakest = max(min(direct.values(), default=0.0), WEAKEST_HOP)
        able = [node for node, prp in direct.items() if prp > weakest and node not in topology.no_relay]
        self.relays = sorted(able, key=lambda node: -direct[node])
        self.feed = [1 / direct[relay] for relay in self.relays]
        """The frames a packet that the source must send for each relay to have them all."""
        ranks = {relay: rank for rank, relay in enumerate(self.relays)}
        self.heard: dict[str, dict[int, float]] = {node: {} for node in direct}
        for (sender, node), prp in topology.links.items():
            if sender in ranks and prp >= WEAKEST_HOP and direct.get(node, 1.0) < direct[sender]:
                self.heard[node][ranks[sender]] = prp
        self.direct = {node: prp for node, prp in direct.items() if prp > 0 or self.heard[node]}
        worst = min(self.direct.values(), default=0.0)
        self.alone = 1 / worst if worst else math.inf
        """The frames a packet with no relay."""

    def lower_bound(self) -> float:
        """The most that any one node would cost if it were the only one to serve."""
        bound = 0.0
        for node, direct in sorted(self.direct.items(), key=lambda item: item[1]):
            if direct * bound >= 1:
                break
            costs = (self.feed[r] + (1 - direct * self.feed[r]) / prp for r, prp in self.heard[node].items())
            bound = max(bound, min([1 / direct if direct else math.inf, *costs]))
        return bound

    def solve(self, ranks: Collection[int], fed: float) -> Frames | None:
        """The fewest frames if these relays have every packet and the source sends `fed` or more."""
        demands = []
        for node, direct in self.direct.items():
            if direct * fed < 1 - 1e-9:
                heard = self.heard[node]
                links = {rank: heard[rank] for rank in ranks if rank in heard}
                demands.append((links | {SOURCE: direct} if direct else links, 1 - direct * fed))
        cover = least_cover(demands)
        return None if cover is None else cover.frames | {SOURCE: fed + cover.frames.get(SOURCE, 0.0)}

    def solve_fed(self, ranks: Collection[int]) -> Frames | None:
        """The same, with the source sending enough for all of these relays."""
        return self.solve(ranks, max((self.feed[rank] for rank in ranks), default=0.0))


def _total(frames: Frames | None) -> float:
    return math.inf if frames is None else sum(frames.values())


def _search(cell: _Cell, deadline: float) -> Frames:
    best = {SOURCE: cell.alone}
    ranges = [(0.0, 0, len(cell.relays) - 1)]
    while ranges:
        bound, first, last = heapq.heappop(ranges)
        if bound * GAP >= _total(best):
            break
        relaxed = cell.solve(range(last + 1), cell.feed[first])
        if relaxed is None:
            continue
        weakest = max(relaxed)
        if weakest == SOURCE or cell.feed[weakest] <= relaxed[SOURCE] * (1 + 1e-9):
            best = min(best, relaxed, key=_total)
            continue
        best = min(best, cell.solve_fed(relaxed.keys() - {SOURCE}) or best, key=_total)
        middle = (first + weakest + 1) // 2
        heapq.heappush(ranges, (_total(relaxed), first, middle - 1))
        heapq.heappush(ranges, (_total(relaxed), middle, last))
        if time.monotonic() > deadline:
            break
    return best


def _simplify(cell: _Cell, frames: Frames, deadline: float) -> Frames:
    """Drop the relays that save next to nothing, the least busy first."""
    allowed = SIMPLICITY * _total(frames)
    if cell.alone <= allowed:
        return {SOURCE: cell.alone}
    for rank in sorted(frames.keys() - {SOURCE}, key=lambda rank: (frames[rank], rank)):
        crowded = len(frames) > MAX_SETS
        if rank in frames and (crowded or time.monotonic() < deadline):
            without = cell.solve_fed(sorted(frames.keys() - {SOURCE, rank}))
            if without and (crowded or _total(without) <= min(allowed, RELAY_WORTH * _total(frames))):
                frames = without
    return frames
