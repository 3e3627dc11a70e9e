"""Spacing what a relay sends.

The source's symbols clock a relay's, so as a rule they go at once. But after a gap it owes many slots, and
these must not go as one burst.
"""

from collections import deque
from collections.abc import Iterable

from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.frames import Frame

BURST = params.PROBES_PER_BURST + 2
"""Frames that may go back to back, beyond those earned by symbols just heard."""
FRAMES_A_SYMBOL = 2
"""Earned by each symbol heard, so that a rate which has risen since it was announced holds nothing up."""
MAX_QUEUED = 2048


class RelayPacer:
    """The only writer of the SEND timer at a relay. Frames keep their order."""

    def __init__(self, tx: Tx, timers: TimerTable, now: float) -> None:
        self._tx = tx
        self._timers = timers
        self._queue: deque[Frame] = deque(maxlen=MAX_QUEUED)
        self._credit = float(BURST)
        self._at = now
        self._symbols = 0

    def queue(self, frames: Iterable[Frame]) -> None:
        self._queue += frames

    def release(self, symbols: int, slot_rate: float, now: float) -> None:
        """`symbols` counts all that the relay has heard."""
        slot_rate = max(1.0, slot_rate)
        most = max(BURST, params.RELAY_CLOCK_TICK * slot_rate)
        credit = min(most, self._credit + (now - self._at) * slot_rate)
        credit += FRAMES_A_SYMBOL * (symbols - self._symbols)
        count = min(len(self._queue), int(credit + 1e-6))
        self._tx.queue([self._queue.popleft() for _ in range(count)])
        self._credit, self._at, self._symbols = credit - count, now, symbols
        wait = max(params.SEND_RETRY_DELAY, (1 - self._credit) / slot_rate)
        self._timers.set(Timer.SEND, now + wait if self._queue else params.NEVER)
