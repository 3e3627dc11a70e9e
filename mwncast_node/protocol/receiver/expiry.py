"""When a receiver may stop waiting for a packet."""

from collections import deque
from collections.abc import Collection

from mwncast_node.protocol.machine import NEVER
from mwncast_node.protocol.wire.frames import SOURCE, NodeKey

LIMIT = 1.5
"""Seconds that a relay's frames may trail the source's, as they do when its host is held up."""
GRACE = 0.05
"""Seconds allowed for frames that an announcement may have overtaken."""


class ExpiryTracker:
    """A packet is given up once every sender listened to has moved past it, or after a time limit."""

    def __init__(self, floor: int) -> None:
        self.floor = floor
        self.disorderly = False
        """Frames have been seen out of order."""
        self._passed: dict[NodeKey, int] = {}
        self._latest = self._agreed = floor
        self._by_agreement: deque[tuple[float, int]] = deque()
        self._by_time: deque[tuple[float, int]] = deque()

    def hear(self, keys: Collection[NodeKey], floor: int, senders: Collection[NodeKey], now: float) -> None:
        """The node known by `keys` has announced this floor. `senders` are those listened to."""
        for key in keys:
            if key in senders:
                self._passed[key] = floor
        if floor > self._latest:
            self._latest = floor
            self._by_time.append((now + LIMIT, floor))
        # Whoever brought the news, the source has passed it.
        agreed = min((self._passed.get(key, 0) for key in senders if key != SOURCE), default=floor)
        if agreed > self._agreed:
            self._agreed = agreed
            direct = SOURCE in keys and len(senders) == 1 and not self.disorderly
            self._by_agreement.append((now + (0 if direct else GRACE), agreed))

    def advance(self, now: float) -> bool:
        before = self.floor
        for queue in (self._by_agreement, self._by_time):
            while queue and (queue[0][0] <= now or queue[0][1] <= self.floor):
                self.floor = max(self.floor, queue.popleft()[1])
        return self.floor > before

    def deadline(self) -> float:
        return min((queue[0][0] for queue in (self._by_agreement, self._by_time) if queue), default=NEVER)
