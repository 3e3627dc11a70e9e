"""A relay's jitter buffer.

A relay sends in its slots as it hears the source's go by, and mixes only the newest window. One early frame
would therefore have it spend its slots on packets that have yet to come.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from operator import itemgetter

from msgspec.structs import replace

from mwncast_node.protocol.params import MAX_REORDER_DELAY, MIN_REORDER_DELAY, NEVER, REORDER_HALF_LIFE
from mwncast_node.protocol.wire.frames import Announce, ControlFrame, Frame, SymbolFrame
from mwncast_node.protocol.wire.symbols import SymbolBatch

MAX_HELD_FRAMES = 4096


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

    def delay(self, now: float) -> float:
        seconds: float = self._lateness * 0.5 ** ((now - self._late_at) / REORDER_HALF_LIFE)
        return seconds if seconds > MIN_REORDER_DELAY else 0.0

    def hold_symbols(self, symbols: SymbolBatch, now: float) -> bool:
        """Keep the symbols if they must wait, and say whether they were kept."""
        if symbols.channel:
            return False
        self._watch(symbols.slots, now)
        if not (self._held or self.delay(now)):
            return False
        for frame in symbols.frames():
            # The payload's memory is the socket's, and will be used again.
            self._keep(frame.slot, replace(frame, payload=bytes(frame.payload)), now)
        return True

    def hold_announcement(self, frame: ControlFrame, now: float) -> bool:
        """Keep an announcement while symbols from before it may be waiting, and say whether it was kept."""
        if not (self._held and isinstance(frame.body, Announce)):
            return False
        self._keep(frame.body.slot, frame, now)
        return True

    def release(self, now: float) -> list[Frame]:
        """The frames that have waited long enough, and all from before them, in order."""
        last = -1
        while self._due and (self._due[0][0] <= now or len(self._due) > MAX_HELD_FRAMES):
            last = max(last, self._due.popleft()[1])
        if last < 0:
            return []
        self._held.sort(key=lambda held: (held[0], not isinstance(held[1], SymbolFrame)))
        count = bisect_right(self._held, last, key=itemgetter(0))
        ready, self._held = self._held[:count], self._held[count:]
        return [frame for _, frame in ready]

    def _keep(self, slot: int, frame: Frame, now: float) -> None:
        self._held.append((slot, frame))
        self._due.append((now + self.delay(now), slot))

    def _watch(self, slots: Sequence[int], now: float) -> None:
        tops = self._tops
        while tops and tops[0][1] < now - MAX_REORDER_DELAY:
            tops.popleft()
        if tops and (lowest := min(slots)) < tops[-1][0]:
            overtaken_at = tops[bisect_right(tops, lowest, key=itemgetter(0))][1]
            if now - overtaken_at > self.delay(now):
                self._lateness, self._late_at = now - overtaken_at, now
        if not tops or max(slots) > tops[-1][0]:
            tops.append((max(slots), now))
