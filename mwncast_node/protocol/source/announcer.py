"""When the source announces, and the answers and plan that go with an announcement."""

from collections.abc import Callable, Iterable
from itertools import islice
from random import Random

from mwncast_node.protocol.machine import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import MAX_LISTED, Announce, Frame, PlanPart
from mwncast_node.protocol.wire.schedule import SOURCE_ALONE, RelaySchedule

HURRIED = 0.008
PARTS_AT_ONCE = 8


class Mentions:
    """Ids that wait for a place in an announcement. Each goes out twice."""

    def __init__(self) -> None:
        self._left: dict[int, int] = {}

    def __bool__(self) -> bool:
        return bool(self._left)

    def add(self, nodes: Iterable[int]) -> None:
        self._left.update(dict.fromkeys(nodes, 2))

    def take(self, most: int) -> tuple[int, ...]:
        chosen = tuple(islice(self._left, most))
        for node in chosen:
            if left := self._left.pop(node) - 1:
                self._left[node] = left
        return chosen


class Announcer:
    def __init__(self, voice: ControlFrameBuilder, random: Random) -> None:
        self._voice = voice
        self._random = random
        self.welcomed, self.confirmed, self.called, self.dismissed = (Mentions() for _ in range(4))
        self.epoch = 0
        self.timetable = SOURCE_ALONE
        self.number = 0
        self._parts: list[bytes] = []
        self._next_part = 0
        self._last = -1e9
        self._hurry = 0

    def hurry(self, times: int = 4) -> None:
        """Something changed that nodes must not miss."""
        self._hurry = max(self._hurry, times)

    @property
    def hurrying(self) -> bool:
        return self._hurry > 0

    def publish(self, timetable: RelaySchedule) -> None:
        self.epoch += 1
        self.timetable, self._parts = timetable, timetable.split()
        self.hurry(max(6, 3 * len(self._parts) // PARTS_AT_ONCE))

    def due(self, period: float) -> float:
        urgent = self._hurry or self.welcomed or self.confirmed or self.called or self.dismissed
        return self._last + (min(period, HURRIED) if urgent else period)

    def announce(
        self, describe: Callable[..., Announce], slot: int, with_plan: bool, now: float
    ) -> list[Frame]:
        """`describe` fills in the state of the transfer; `slot` is the slot that is running, or 0."""
        self.number += 1
        body = describe(
            number=self.number,
            welcomed=self.welcomed.take(MAX_LISTED),
            confirmed=self.confirmed.take(MAX_LISTED),
            called=self.called.take(MAX_LISTED // 2),
            dismissed=self.dismissed.take(MAX_LISTED // 4),
        )
        frames = [self._voice.say(body, 0, slot)]
        if with_plan or self._hurry:
            for _ in range(min(len(self._parts), PARTS_AT_ONCE)):
                self._next_part = at = (self._next_part + 1) % len(self._parts)
                part = PlanPart(self.number, 0, self.epoch, at, len(self._parts), self._parts[at])
                frames.append(self._voice.say(part, 0, slot))
        self._last, self._hurry = now, max(0, self._hurry - 1)
        return frames

    def probe(self, slot: int) -> list[Frame]:
        """On any channel in use, so that a node which always listens to relays also measures the source."""
        channel = self._random.randrange(self.timetable.channels) if slot else 0
        return self._voice.probe(channel, slot)
