"""A thread that keeps the next bytes in memory, so that whoever reads them never waits for a disk."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from mwncast_node.ranges import Range

AHEAD_BYTES = 8 << 20
FIRST_BLOCK_BYTES = 1 << 20
"""The most that is fetched before any of it can be sent. Later blocks are longer, since a read that spans two
must copy them."""
# At a low rate the buffer lasts for minutes. Fetching one byte again this often, in seconds, ends the
# transfer soon after its file changes rather than when the buffer runs out.
_RECHECK_INTERVAL = 0.05


class ReadAhead:
    """Buffers what is expected after the latest read, or else what follows it.

    `fetch(start, stop)` runs in the thread and returns at least one byte from `start` on. Whatever it raises
    is raised by every later `read`.
    """

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch = fetch
        self._size = size
        self._changed = threading.Condition()
        self._blocks: deque[tuple[int, bytes]] = deque()
        """Each with its offset, in rising order."""
        self._buffered = 0
        self._expected: Sequence[Range] = [(0, size)]
        # The range that is fetched next. It is empty when there is none, as before the first read.
        self._next = size, size
        self._recheck_at = 0.0
        self._recheck: int | None = None
        self._failure: Exception | None = None
        self._closed = False
        self.thread = threading.Thread(target=self._run, name="mwncast-read", daemon=True)
        self.thread.start()

    def expect(self, ranges: Sequence[Range]) -> None:
        """Only these will be read for now, in rising order."""
        with self._changed:
            self._expected = ranges
            self._aim(self._next[0])
            self._notify()

    def read(self, start: int, stop: int) -> bytes | memoryview:
        """As much of the range as is in memory. If that is not all, the rest is fetched next."""
        with self._changed:
            if self._failure:
                raise self._failure
            blocks, parts, at = self._blocks, [], start
            while blocks and blocks[0][0] <= at and at < stop:
                offset, block = blocks[0]
                if part := memoryview(block)[at - offset : stop - offset]:
                    parts.append(part)
                    at += len(part)
                if offset + len(block) <= at:
                    self._buffered -= len(blocks.popleft()[1])
            if at < stop and (blocks or not self._next[0] == at < self._next[1]):
                blocks.clear()
                self._buffered = 0
                self._aim(at)
                if self._next[0] != at:
                    self._next = at, stop
            if blocks and (now := time.monotonic()) >= self._recheck_at:
                self._recheck, self._recheck_at = max(at, blocks[0][0]), now + _RECHECK_INTERVAL
            self._notify()
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def close(self) -> None:
        """Tell the thread to end, without waiting for it."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _aim(self, at: int) -> None:
        ahead = ((max(start, at), min(stop, self._size)) for start, stop in self._expected if stop > at)
        self._next = next(ahead, (at, at))

    def _notify(self) -> None:
        # Waking the thread costs more than a block does, so it is left until it can fetch several.
        if self._has_work(below=0.75):
            self._changed.notify()

    def _has_work(self, below: float = 1.0) -> bool:
        has_room = self._next[0] < self._next[1] and self._buffered < below * AHEAD_BYTES
        return has_room or self._recheck is not None or self._closed

    def _run(self) -> None:
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(self._has_work)
                    if self._closed:
                        return
                    (start, stop), recheck, self._recheck = self._next, self._recheck, None
                    most = max(FIRST_BLOCK_BYTES, min(self._buffered, AHEAD_BYTES // 2))
                if recheck is not None:
                    self._fetch(recheck, recheck + 1)
                    continue
                block = self._fetch(start, min(stop, start + most))
                with self._changed:
                    if self._next[0] == start:
                        self._blocks.append((start, block))
                        self._buffered += len(block)
                        self._aim(start + len(block))
        except Exception as error:
            self._failure = error
