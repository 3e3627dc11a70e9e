"""When the source announces, and the answers, plan parts and probes that go with an announcement."""

from collections.abc import Iterable
from itertools import islice
from random import Random

from msgspec.structs import replace

from mwncast_node.protocol import params
from mwncast_node.protocol.source.states import SourceState
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import Announce, ControlFrame, PlanPart
from mwncast_node.protocol.wire.limits import MAX_LISTED
from mwncast_node.protocol.wire.schedule import SOURCE_ALONE, RelaySchedule

PARTS_AT_ONCE = 8
"""Plan parts that go with one announcement."""
PLAN_REPEATS, PLAN_ANNOUNCEMENTS = 3, 6
"""A new plan is sent at least this many times, over at least this many announcements."""
PLAN_EVERY = 8
"""After that it goes with one announcement in this many, and whenever a node is known to lack it."""
ID_REPEATS = 2


def announce_interval(state: SourceState, slot_rate: float, measuring: bool, quiet: bool) -> float:
    """Seconds between announcements when there is no urgent news."""
    if state is SourceState.JOINING:
        return params.MEASURING_ANNOUNCE_INTERVAL if measuring else params.WAITING_ANNOUNCE_INTERVAL
    if state is SourceState.IDLE:
        return params.QUIET_ANNOUNCE_INTERVAL if quiet else params.IDLE_ANNOUNCE_INTERVAL
    (shortest, longest), (fewest, most) = params.SENDING_ANNOUNCE_INTERVALS, params.SENDING_ANNOUNCE_SLOTS
    return min(max(longest, fewest / slot_rate), max(shortest, most / slot_rate))


class IdQueue:
    """Ids that wait for a place in one of an announcement's lists."""

    def __init__(self) -> None:
        self._repeats_left: dict[int, int] = {}

    def __bool__(self) -> bool:
        return bool(self._repeats_left)

    def add(self, nodes: Iterable[int]) -> None:
        self._repeats_left.update(dict.fromkeys(nodes, ID_REPEATS))

    def take(self, most: int) -> tuple[int, ...]:
        chosen = tuple(islice(self._repeats_left, most))
        for node in chosen:
            if left := self._repeats_left.pop(node) - 1:
                self._repeats_left[node] = left
        return chosen


class Announcer:
    def __init__(self, builder: ControlFrameBuilder, random: Random) -> None:
        self.welcomed, self.confirmed, self.called, self.dismissed = (IdQueue() for _ in range(4))
        self.epoch = 0
        self.schedule = SOURCE_ALONE
        self.number = 0
        self._builder = builder
        self._random = random
        self._parts: list[bytes] = []
        self._next_part = 0
        self._plan_wanted = False
        self._announced_at = -params.NEVER
        self._urgent_left = 0

    @property
    def repeating(self) -> bool:
        """Whether urgent announcements are still to come."""
        return self._urgent_left > 0

    @property
    def plan_parts(self) -> int:
        return len(self._parts)

    def repeat_urgently(self, times: int) -> None:
        """Something changed that nodes must not miss."""
        self._urgent_left = max(self._urgent_left, times)

    def publish(self, schedule: RelaySchedule) -> None:
        self.epoch += 1
        self.schedule, self._parts = schedule, schedule.split()
        self.repeat_urgently(max(PLAN_ANNOUNCEMENTS, PLAN_REPEATS * len(self._parts) // PARTS_AT_ONCE))

    def resend_plan(self) -> None:
        """Have the plan go with the next announcement."""
        self._plan_wanted = True

    def due(self, interval: float) -> float:
        urgent = self._urgent_left or self.welcomed or self.confirmed or self.called or self.dismissed
        return self._announced_at + (min(interval, params.URGENT_ANNOUNCE_INTERVAL) if urgent else interval)

    def announce(self, status: Announce, slot: int, now: float) -> list[ControlFrame]:
        """Number the status and add the answers to it. `slot` is the slot that is running, or 0."""
        with_plan = self._plan_wanted or self._urgent_left or self.number % PLAN_EVERY == 0
        self.number += 1
        body = replace(
            status,
            number=self.number,
            welcomed=self.welcomed.take(MAX_LISTED),
            confirmed=self.confirmed.take(MAX_LISTED),
            called=self.called.take(MAX_LISTED // 2),
            dismissed=self.dismissed.take(MAX_LISTED // 4),
        )
        frames = [self._builder.build(body, 0, slot)]
        for _ in range(min(len(self._parts), PARTS_AT_ONCE) if with_plan else 0):
            self._next_part = at = (self._next_part + 1) % len(self._parts)
            part = PlanPart(self.number, 0, self.epoch, at, len(self._parts), self._parts[at])
            frames.append(self._builder.build(part, 0, slot))
        self._announced_at, self._urgent_left, self._plan_wanted = now, max(0, self._urgent_left - 1), False
        return frames

    def probe_burst(self, slot: int) -> list[ControlFrame]:
        """On any channel in use, so that a node which always listens to relays also measures the source."""
        channel = self._random.randrange(self.schedule.channels) if slot else 0
        return self._builder.probe_burst(channel, slot)
