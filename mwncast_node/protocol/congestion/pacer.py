"""Spacing slots in time."""

from bisect import bisect_left

from mwncast_node.protocol.dataplane.encoder import MAX_BURST

TICK = 0.004
"""Seconds between the source's batches, unless that would make them larger than BATCH."""
LAZY_TICK = 0.012
"""The same, for files at a fixed rate. Each batch wakes every node, so fewer batches save their CPU."""
FINE_TICK = 0.001
FINE_BATCH = 4
"""The same where a shallow queue or bucket may drop a batch's end, unless batches are no larger than this."""
BATCH = 44
"""The most frames it waits for: one offloaded send, and half of a 208 KiB receive buffer."""
FAST_TICK = 0.004
FAST_BATCH = MAX_BURST // 2
"""Where BATCH would mean turns closer than this, it waits for up to so many. At such rates a turn of the loop
costs more than its frames do. Each time that a socket overflows, the batches are halved."""
CATCH_UP = 5
"""Ticks that a source which fell behind may make up for."""
PEAK = 1.5
"""It does so at up to this multiple of the rate, so as not to overrun anyone."""
_REMEMBERED = 1 << 14


class Pacer:
    """Two token buckets in bytes: a deep one for the rate, and a shallow one for its peak."""

    def __init__(self, rate: float, tick: float, now: float) -> None:
        self.rate = rate
        """Bits a second."""
        self._tick = tick
        self._smooth = False
        self._largest = FAST_BATCH
        self._credit = self._burst = 0.0
        self._at = now

    def set_rate(self, rate: float) -> None:
        self.rate = rate

    def send_smoothly(self) -> None:
        self._smooth = True

    def on_overrun(self, frame: int) -> None:
        self._largest = max(BATCH, self.batch(frame) // 2)

    @property
    def most_at_once(self) -> int:
        """The frames that a source which is late may send in one turn."""
        return max(FAST_BATCH, 2 * self._largest)

    def allowance(self, now: float, frame: int) -> int:
        """How many frames of this size may go now."""
        earned, a_tick = (now - self._at) * self.rate / 8, self._tick * self.rate / 8
        self._credit = min(self._credit + earned, max(4 * frame, CATCH_UP * a_tick))
        depth = min(max(4, 2 * self._batch(frame)), self.most_at_once)
        self._burst = min(self._burst + PEAK * earned, depth * frame)
        self._at = now
        return max(0, int(min(self._credit, self._burst) / frame + 1e-6))

    def drop_credit(self, frame: int, now: float) -> None:
        """The source has had nothing to send, so it is not behind and has nothing to make up for."""
        self.allowance(now, frame)
        self._credit = min(self._credit, self.batch(frame) * frame)

    def batch(self, frame: int) -> int:
        fast = min(self._largest, int(self.rate / 8 / frame * FAST_TICK))
        return max(1, min(max(BATCH, fast - fast % BATCH), int(self._batch(frame))))

    def _batch(self, frame: int) -> float:
        frames_a_second = self.rate / 8 / frame
        batch = frames_a_second * self._tick
        return min(batch, max(FINE_BATCH, 0.75 * frames_a_second * FINE_TICK)) if self._smooth else batch

    def spend(self, size: int) -> None:
        self._credit -= size
        self._burst -= size

    def next_batch(self, frame: int) -> float:
        size = self.batch(frame) * frame
        return self._at + max(0.0, size - self._credit, (size - self._burst) / PEAK) * 8 / self.rate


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
