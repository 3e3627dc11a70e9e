"""A thread that keeps the next bytes in memory, so that whoever reads them never waits for a disk."""

import threading
import time
from collections import deque
from collections.abc import Callable

AHEAD_BYTES = 8 << 20
# At a low rate the buffer lasts for minutes. Fetching one byte again this often, in seconds, ends the
# transfer soon after its file changes rather than when the buffer runs out.
_RECHECK_INTERVAL = 0.05


class ReadAhead:
    """Buffers what follows the latest read. Nothing is fetched before the first.

    `fetch(start, stop)` runs in the thread and returns at least one byte from `start` on. Whatever it raises
    is raised by every later `read`.
    """

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch = fetch
        self._size = size
        self._changed = threading.Condition()
        self._chunks: deque[bytes] = deque()
        # The chunks hold [_start, _stop), and `_cursor` is where the latest read ended.
        self._start = self._stop = self._cursor = size
        self._recheck_at = 0.0
        self._recheck: int | None = None
        self._failure: Exception | None = None
        self._closed = False
        self.thread = threading.Thread(target=self._run, name="mwncast-read", daemon=True)
        self.thread.start()

    def read(self, start: int, stop: int) -> bytes:
        """As much of the range as is in memory. If that is not all, the rest is fetched next."""
        with self._changed:
            if self._failure:
                raise self._failure
            if not self._start <= start <= self._stop:
                self._chunks.clear()
                self._start = self._stop = start
            parts, at = [], self._start
            for chunk in self._chunks:
                if at >= stop:
                    break
                parts.append(chunk[max(start - at, 0) : stop - at])
                at += len(chunk)
            self._cursor = min(stop, self._stop)
            while self._chunks and self._start + len(self._chunks[0]) <= self._cursor:
                self._start += len(self._chunks.popleft())
            if self._chunks and (now := time.monotonic()) >= self._recheck_at:
                self._recheck, self._recheck_at = self._cursor, now + _RECHECK_INTERVAL
            if self._has_work():
                self._changed.notify()
        return b"".join(parts)

    def close(self) -> None:
        """Tell the thread to end, without waiting for it."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _has_work(self) -> bool:
        has_room = self._stop < min(self._size, self._cursor + AHEAD_BYTES)
        return has_room or self._recheck is not None or self._closed

    def _run(self) -> None:
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(self._has_work)
                    if self._closed:
                        return
                    start, recheck, self._recheck = self._stop, self._recheck, None
                if recheck is not None:
                    self._fetch(recheck, recheck + 1)
                    continue
                chunk = self._fetch(start, self._size)
                with self._changed:
                    if self._stop == start:
                        self._chunks.append(chunk)
                        self._stop += len(chunk)
        except Exception as error:
            self._failure = error
