"""Spacing slots in time."""

from bisect import bisect_left

TICK = 0.004
"""The source wakes this often at rates where that makes a modest batch."""
BATCH = 44
"""The most frames it waits for: one offloaded send, and half of a 208 KiB receive buffer."""
CATCH_UP = 0.012
MAX_BURST = 4 * BATCH
_REMEMBERED = 1 << 14


class Pacer:
    """A token bucket in bytes."""

    def __init__(self, rate: float, now: float) -> None:
        self.rate = rate
        """Bits a second."""
        self._credit = 0.0
        self._at = now

    def allowance(self, now: float, frame: int) -> int:
        """How many frames of this size may go now."""
        most = min(MAX_BURST * frame, max(4 * frame, self.rate / 8 * CATCH_UP))
        self._credit = min(most, self._credit + (now - self._at) * self.rate / 8)
        self._at = now
        return max(0, int(self._credit / frame + 1e-6))

    def batch(self, frame: int) -> int:
        return max(1, min(BATCH, int(self.rate / 8 * TICK / frame)))

    def spend(self, size: int) -> None:
        self._credit -= size

    def next_batch(self, frame: int) -> float:
        return self._at + max(0.0, self.batch(frame) * frame - self._credit) * 8 / self.rate


class SendLog:
    """When recent slots were sent."""

    def __init__(self) -> None:
        self._slots: list[int] = []
        self._times: list[float] = []

    def note(self, last_slot: int, now: float) -> None:
        self._slots.append(last_slot)
        self._times.append(now)
        if len(self._slots) > 2 * _REMEMBERED:
            del self._slots[:_REMEMBERED], self._times[:_REMEMBERED]

    def time_of(self, slot: int) -> float | None:
        at = bisect_left(self._slots, slot)
        return self._times[at] if slot > 0 and at < len(self._slots) else None
