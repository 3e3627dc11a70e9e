"""A relay's jitter buffer.

A relay sends in its slots as it hears the source's go by, and mixes only the newest window. One early frame
would therefore have it spend its slots on packets that have yet to come.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from operator import itemgetter

from msgspec.structs import replace

from mwncast_node.protocol.machine import NEVER
from mwncast_node.protocol.wire.frames import Announce, ControlFrame, Frame, SymbolFrame
from mwncast_node.protocol.wire.symbols import Heard, SymbolBatch, in_batches

LONGEST = 0.1
SHORTEST = 0.0005
HALF_LIFE = 10.0
MOST_HELD = 4096


class JitterBuffer:
    """Holds the source's frames for as long as any has lately been late: on most networks, not at all."""

    def __init__(self) -> None:
        self._lateness = self._late_at = 0.0
        self._tops: deque[tuple[int, float]] = deque()
        """Each slot that was the highest yet, and when it came."""
        self._held: list[tuple[int, Frame]] = []
        self._due: deque[tuple[float, int]] = deque()

    @property
    def deadline(self) -> float:
        return self._due[0][0] if self._due else NEVER

    def hold(self, now: float) -> float:
        seconds: float = self._lateness * 0.5 ** ((now - self._late_at) / HALF_LIFE)
        return seconds if seconds > SHORTEST else 0.0

    def sift(self, heard: Sequence[Heard], now: float) -> list[Heard]:
        """Returns what need not wait."""
        passed: list[Heard] = []
        for each in in_batches(heard):
            if isinstance(each, SymbolBatch) and each.channel == 0:
                self._watch(each.slots, now)
                if self._held or self.hold(now):
                    for frame in each.frames():
                        # Its memory is the socket's.
                        self._keep(frame.slot, replace(frame, payload=bytes(frame.payload)), now)
                    continue
            elif self._held and isinstance(each, ControlFrame) and isinstance(each.body, Announce):
                self._keep(each.body.slot, each, now)
                continue
            passed.append(each)
        return passed

    def take(self, now: float) -> list[Frame]:
        """The frames that have waited long enough, and all from before them, in order."""
        last = -1
        while self._due and (self._due[0][0] <= now or len(self._due) > MOST_HELD):
            last = max(last, self._due.popleft()[1])
        if last < 0:
            return []
        self._held.sort(key=lambda held: (held[0], not isinstance(held[1], SymbolFrame)))
        count = bisect_right(self._held, last, key=itemgetter(0))
        ready, self._held = self._held[:count], self._held[count:]
        return [frame for _, frame in ready]

    def _keep(self, slot: int, frame: Frame, now: float) -> None:
        self._held.append((slot, frame))
        self._due.append((now + self.hold(now), slot))

    def _watch(self, slots: Sequence[int], now: float) -> None:
        tops = self._tops
        while tops and tops[0][1] < now - LONGEST:
            tops.popleft()
        if tops and (lowest := min(slots)) < tops[-1][0]:
            overtaken_at = tops[bisect_right(tops, lowest, key=itemgetter(0))][1]
            if now - overtaken_at > self.hold(now):
                self._lateness, self._late_at = now - overtaken_at, now
        if not tops or max(slots) > tops[-1][0]:
            tops.append((max(slots), now))
