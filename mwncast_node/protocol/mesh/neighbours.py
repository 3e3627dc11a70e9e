"""The nodes that a mesh node hears: how well, what they last said, and whether they are still there.

Every symbol and sounding has a serial, so each one that arrives tells how many did not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import ceil, log

from mwncast_node.protocol.wire.frames import Beacon, ControlFrame, NodeKey
from mwncast_node.protocol.wire.limits import MAX_SLOT_JUMP

MAX_NEIGHBOURS = 1024
MEMORY = 400
"""Frames that a link's running estimate rests on."""
SHORT_FRAME_TRIALS = 6
"""Short frames get through where long ones do not, so they count only until a link has had this many."""
FAIR_TRIALS = 16
"""Symbols after which a link's own loss can be told from the collisions that its soundings met."""
FALSE_DEATH_RISK = 1e-4
CALLS = (8, 120)
"""Unanswered calls after which a neighbour is silent: on the best link, and at most."""
COLLISION_ALLOWANCE = 0.7


@dataclass(slots=True, eq=False)
class MeshNeighbour:
    node: int
    heard_at: float
    name: str = ""
    beacon: Beacon | None = None
    front: int = 0
    head: int = 0
    """As in its beacon, or higher where its symbols have shown that since."""
    heard: float = 0.0
    tried: float = 0.0
    """Totals for the link from it."""
    serial: int | None = None
    latest: int = 0
    """The highest serial that it is known to have sent, and the highest that arrived."""
    hears_us: float | None = None
    unanswered: int = 0
    """Beacons that named it before it first said how well it hears this node."""
    calls: int = 0
    silent: bool = False
    _recent: list[float] = field(default_factory=lambda: [0.0, 0.0])
    _opening: tuple[float, float] | None = None
    """The totals when its first symbol came."""
    _collided: float | None = None
    """Trials from before then that are still to be struck off."""
    _control_serial: int | None = None
    _untuned: bool = False
    """Its symbols go on a channel that this node does not listen to, so only short frames can be counted."""

    @property
    def keys(self) -> tuple[NodeKey, NodeKey]:
        return self.node, self.name

    @property
    def prp(self) -> float:
        """Of the link from it, erring low until that is known."""
        return min(1.0, (self._recent[0] + 0.5) / (self._recent[1] + 1.5))

    @property
    def prp_back(self) -> float:
        return self.prp / (1.2 + self.unanswered / 2) if self.hears_us is None else self.hears_us

    @property
    def two_way(self) -> float:
        return self.prp * self.prp_back

    @property
    def relays(self) -> bool:
        """Whether it has packets to give, and can pass reports on."""
        return not self.silent and self.beacon is not None and self.beacon.announce is not None

    def count(self, heard: float, tried: float) -> None:
        if self._collided:
            struck = min(self._collided, tried)
            self._collided, tried = self._collided - struck, tried - struck
        self.heard += heard
        self.tried += tried
        recent = self._recent
        fading = min(1.0, MEMORY / (recent[1] + tried)) if tried else 1.0
        recent[:] = (recent[0] + heard) * fading, (recent[1] + tried) * fading

    def count_afresh(self) -> None:
        self.heard = self.tried = 0.0
        self._recent[:] = 0.0, 0.0
        self.serial = self._opening = self._collided = None

    def on_symbols(self, heard: int, last: int, listened: float) -> None:
        """Symbols go in turns, but soundings meet hidden senders, and make a link seem worse than it is."""
        self.on_serials(heard, last, listened)
        heard_before, tried_before = self._opening = self._opening or (self.heard, self.tried)
        if self._collided is None and (tried := self.tried - tried_before) >= FAIR_TRIALS:
            prp = (self.heard - heard_before + 0.5) / (tried + 1)
            self._collided = max(0.0, tried_before - heard_before / prp)

    def on_serials(self, heard: int, last: int, listened: float = 1.0) -> None:
        """So many of its frames up to this serial arrived, of which this node `listened` for a share."""
        self._untuned = not listened
        if self.serial is None or abs(last - self.serial) > MAX_SLOT_JUMP:
            self.serial = last
        elif listened:
            self.count(heard, max(0, last - self.serial) * listened)
        self.serial = max(self.serial, last)

    def on_control(self, serial: int) -> None:
        before, self._control_serial = self._control_serial, serial
        if before is None or not 0 < serial - before < MEMORY:
            return
        if self._untuned or self.tried < SHORT_FRAME_TRIALS:
            self.count(1, serial - before)


class NeighbourTable:
    def __init__(self, node: int) -> None:
        self._node = node
        self._known: dict[int, MeshNeighbour] = {}
        self._by_name: dict[str, MeshNeighbour] = {}

    def __iter__(self) -> Iterator[MeshNeighbour]:
        return iter(self._known.values())

    def __len__(self) -> int:
        return len(self._known)

    def find(self, key: NodeKey) -> MeshNeighbour | None:
        return self._known.get(key) if isinstance(key, int) else self._by_name.get(key)

    def alive(self, keys: Sequence[NodeKey]) -> list[MeshNeighbour]:
        return [each for each in map(self.find, keys) if each and not each.silent]

    def heard(self, node: int, now: float) -> MeshNeighbour:
        """Some frame of this node's has arrived."""
        each = self._known.get(node)
        if each is None:
            if len(self._known) >= MAX_NEIGHBOURS:
                gone = self._known.pop(min(self, key=lambda each: each.heard_at).node)
                self._by_name.pop(gone.name, None)
            each = self._known[node] = MeshNeighbour(node, now)
        each.heard_at, each.calls, each.silent = now, 0, False
        return each

    def count_afresh(self) -> None:
        """The losses so far were of frames too large for the path, and say nothing of those to come."""
        for each in self:
            each.count_afresh()

    def miss(self, keys: Sequence[NodeKey], now: float) -> None:
        """These should have been heard by now. Any that never was is silent until it is."""
        for key in keys:
            if isinstance(key, int) and key not in self._known:
                self.heard(key, now).silent = True

    def on_control(self, frame: ControlFrame, now: float) -> MeshNeighbour:
        each = self.heard(frame.sender, now)
        if not each.name:
            each.name, self._by_name[frame.name] = frame.name, each
        each.on_control(frame.serial)
        if isinstance(beacon := frame.body, Beacon):
            each.beacon, each.front, each.head = beacon, beacon.holding.front, beacon.holding.head
            for node, percent in beacon.heard:
                if node == self._node:
                    each.hears_us = percent / 100
        return each

    def call(self, each: MeshNeighbour) -> None:
        """It is being asked to answer. After as many calls as its link needs, it counts as silent."""
        each.calls += 1
        chance = max(0.01, COLLISION_ALLOWANCE * each.two_way)
        each.silent = each.calls > min(CALLS[1], max(CALLS[0], ceil(log(FALSE_DEATH_RISK) / log(1 - chance))))
