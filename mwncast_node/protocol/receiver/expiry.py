"""When a receiver stops waiting for a packet.

An announcement's floor says that the source will not cover the packets below it again. But a relay runs
behind the source, and its symbols may still be on their way. So a packet is given up once every relay that
this node listens to has passed that floor on, or after a time limit in case one of them is dead.
"""

from collections import deque
from collections.abc import Collection

from mwncast_node.protocol.params import MAX_REORDER_DELAY, NEVER, OVERTAKING_GRACE, RELAY_LAG_LIMIT
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.frames import SOURCE, NodeKey


class ExpiryTracker:
    """The only writer of the EXPIRY timer."""

    def __init__(self, floor: int, one_way: bool, timers: TimerTable) -> None:
        self.floor = floor
        """The packets below this are given up."""
        self._one_way = one_way
        self._timers = timers
        self._floor_of: dict[NodeKey, int] = {}
        self._highest = self._agreed = floor
        # Each holds floors, with the time at which they take effect.
        self._by_agreement: deque[tuple[float, int]] = deque()
        self._by_time: deque[tuple[float, int]] = deque()

    def on_floor(
        self, keys: Collection[NodeKey], floor: int, senders: Collection[NodeKey], reordered: bool, now: float
    ) -> None:
        """The node known by `keys` has announced this floor. `senders` are those listened to."""
        for key in keys:
            if key in senders:
                self._floor_of[key] = floor
        if floor > self._highest:
            self._highest = floor
            self._by_time.append((now + RELAY_LAG_LIMIT, floor))
        # The source itself is past any floor that is announced, whoever passed the announcement on.
        agreed = min((self._floor_of.get(key, 0) for key in senders if key != SOURCE), default=floor)
        if agreed > self._agreed:
            self._agreed = agreed
            in_order = SOURCE in keys and len(senders) == 1 and not reordered
            grace = MAX_REORDER_DELAY if self._one_way else 0 if in_order else OVERTAKING_GRACE
            self._by_agreement.append((now + grace, agreed))

    def advance(self, now: float) -> bool:
        """Raise the floor as far as is due, and say whether it rose."""
        before, queues = self.floor, (self._by_agreement, self._by_time)
        for queue in queues:
            while queue and (queue[0][0] <= now or queue[0][1] <= self.floor):
                self.floor = max(self.floor, queue.popleft()[1])
        self._timers.set(Timer.EXPIRY, min((queue[0][0] for queue in queues if queue), default=NEVER))
        return self.floor > before
