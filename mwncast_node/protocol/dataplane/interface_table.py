"""Which of a node's interfaces lead to which neighbours, and so where its symbols should go.

Interfaces are numbered in the order in which the user gave them. As a bridge does, the table learns from the
frames that arrive, and where it knows nothing it sends on every interface. A node with one interface tells it
of no frames, so it stays empty.
"""

from collections.abc import Iterable

from msgspec import Struct, field

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.wire.datagrams import Interfaces
from mwncast_node.protocol.wire.frames import Beacon, ControlFrame, NodeKey, Report

MAX_NEIGHBOURS = 2 * MAX_NODES
MAX_TRANSFERS = 64
MOVED_AFTER = 5.0
"""Seconds. A neighbour has left an interface once it has been heard only on others for this long."""


class _Sighting(Struct):
    transfer: int
    name: str
    heard_at: dict[int, float] = field(default_factory=dict)
    """By interface."""
    relies_on: tuple[int, ...] = ()
    """Its way back and, in a mesh, its helper."""


class InterfaceTable:
    def __init__(self) -> None:
        self._neighbours: dict[int, _Sighting] = {}
        """By id, with the one that was heard longest ago first."""
        self._named: dict[int, frozenset[NodeKey]] = {}
        self._serves_all = False
        self._routes: dict[tuple[int, int], Interfaces] = {}
        """What `for_symbols` has answered since anything changed."""

    def on_control(self, frame: ControlFrame, interface: int, now: float) -> None:
        each = self._neighbours.pop(frame.sender, None)
        if each is None or each.transfer != frame.transfer:
            each = _Sighting(frame.transfer, frame.name)
        before = set(each.heard_at), each.relies_on
        others = {on: at for on, at in each.heard_at.items() if on != interface and now - at < MOVED_AFTER}
        each.heard_at = others | {interface: now}
        if isinstance(frame.body, Report):
            each.relies_on = (frame.body.via,)
        elif isinstance(frame.body, Beacon):
            each.relies_on = frame.body.route.via, frame.body.request.helper
        if before != (set(each.heard_at), each.relies_on):
            self._routes.clear()
        self._neighbours[frame.sender] = each
        if len(self._neighbours) > MAX_NEIGHBOURS:
            del self._neighbours[next(iter(self._neighbours))]

    def heard_on(self, sender: int) -> int:
        """A bit for each interface that hears it, with the eighth for all further ones. 0 if not known."""
        each = self._neighbours.get(sender)
        return sum({1 << min(interface, 7) for interface in each.heard_at}) if each else 0

    def set_dependants(self, transfer: int, nodes: Iterable[NodeKey]) -> None:
        """Name the nodes that need this node's symbols, by id or by name, in place of those named before.

        A neighbour that sends its reports through this node, or asks it for top-ups, counts without
        being named.
        """
        named = frozenset(nodes)
        if named != self._named.pop(transfer, None):
            self._routes.clear()
        self._named[transfer] = named
        if len(self._named) > MAX_TRANSFERS:
            del self._named[next(iter(self._named))]

    def serve_all(self) -> None:
        """Count every neighbour in a transfer as a dependant, as a source does."""
        self._serves_all = True
        self._routes.clear()

    def for_symbols(self, transfer: int, node: int) -> Interfaces:
        """Where this node, whose id in the transfer is `node`, should send its symbols."""
        if (transfer, node) not in self._routes:
            if len(self._routes) >= MAX_TRANSFERS:
                self._routes.clear()
            self._routes[transfer, node] = self._find(transfer, node)
        return self._routes[transfer, node]

    def _find(self, transfer: int, node: int) -> Interfaces:
        named = self._named.get(transfer, frozenset())
        unheard, found = set(named), set[int]()
        for sender, each in self._neighbours.items():
            keys = sender, each.name
            depends = self._serves_all or node in each.relies_on or not named.isdisjoint(keys)
            if depends and each.transfer == transfer and sender != node:
                unheard.difference_update(keys)
                found.update(each.heard_at)
        return frozenset(found) if found and not unheard else None
