"""The neighbours that a node has heard, and which of them should pass its reports on."""

from random import Random

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.params import NEIGHBOUR_TIMEOUT
from mwncast_node.protocol.wire.frames import SOURCE, NodeKey
from mwncast_node.protocol.wire.limits import MAX_HOPS
from mwncast_node.protocol.wire.schedule import LocalSchedule

GOOD_DIRECT_PRP = 0.5
"""A node that hears the source this well reports straight to it."""
SEARCH_AFTER_UNACKNOWLEDGED = 2
SEARCH_DEEPER_AFTER_UNACKNOWLEDGED = 20
"""After this many unacknowledged reports a node tries other ways back, and then longer ones too."""
LOOK_AHEAD_SLOTS = 256
"""How far to search for a slot that suits a control frame."""


class Neighbours:
    def __init__(self, links: LinkStats, schedule: LocalSchedule, random: Random) -> None:
        self._links = links
        self._schedule = schedule
        self._random = random
        self._heard: dict[int, tuple[int, float]] = {}
        """By id: the neighbour's hops from the source, and when it was last heard."""

    def on_announcement(self, node: int, hops: int, now: float) -> None:
        """An announcement came from this node, which is `hops` from the source."""
        if node in self._heard or len(self._heard) < MAX_NODES:
            self._heard[node] = hops, now

    def route(self, hops: int, slot: int, unacknowledged: int, now: float) -> tuple[int, int]:
        """The next hop of a report that has made `hops`, and a slot from `slot` on in which it listens.

        The next hop is SOURCE if no relay is to pass the report on. `slot` is 0 while no slots run.
        """
        at = self._schedule.at
        via = self._next_hop(at(slot).senders if slot else (), hops, unacknowledged, now)
        if slot and via != SOURCE:
            keys = {via, self._links.names.get(via, via)}
            slots = range(slot, slot + LOOK_AHEAD_SLOTS)
            slot = next((ahead for ahead in slots if keys.isdisjoint(at(ahead).senders)), slot)
        return via, slot

    def _next_hop(self, sending: tuple[NodeKey, ...], hops: int, unacknowledged: int, now: float) -> int:
        self._heard = {node: seen for node, seen in self._heard.items() if now - seen[1] < NEIGHBOUR_TIMEOUT}
        near = {node: depth for node, (depth, _) in self._heard.items() if depth + hops <= MAX_HOPS}
        searching = unacknowledged > SEARCH_AFTER_UNACKNOWLEDGED and hops == 0
        direct = hops or self._links.prp(SOURCE) >= GOOD_DIRECT_PRP
        if not near or (SOURCE in near and direct and not searching):
            return SOURCE
        deepest = max(1, min(near.values()))
        deepest += searching and unacknowledged > SEARCH_DEEPER_AFTER_UNACKNOWLEDGED
        relays = [node for node, depth in near.items() if node != SOURCE and depth <= deepest]
        # A relay that is sending in this slot would not hear the report.
        names = self._links.names
        relays = [node for node in relays if node not in sending and names[node] not in sending] or relays
        # When reports go unanswered, pick more evenly, because a link may be poor in one direction only.
        odds = [(0.1 + self._prp(node)) ** (1 if searching else 4) for node in relays]
        return self._random.choices(relays, odds)[0] if relays else SOURCE

    def _prp(self, node: int) -> float:
        return max(self._links.prp(node), self._links.prp(self._links.names[node]))
