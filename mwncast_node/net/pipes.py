"""A stream's way in and out by a pipe, or by a function of the caller's."""

import asyncio
import os
import queue
import select
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from mwncast_node.errors import TransferError
from mwncast_node.net.threads import join

READ_SIZE = 1 << 18
DRAIN_TIME = 0.5
"""Seconds that a sink's reader gets to take the rest, once the node has ended."""


async def read_pipe(descriptor: int) -> AsyncIterator[bytes]:
    """Yields each write as it comes. The descriptor is shared with the shell, so it is left blocking."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    while True:
        try:
            loop.add_reader(descriptor, readable.set)
        except PermissionError:
            # A regular file cannot be waited on, and never needs to be.
            await asyncio.sleep(0)
        else:
            try:
                await readable.wait()
            finally:
                loop.remove_reader(descriptor)
                readable.clear()
        with suppress(BlockingIOError):
            if not (data := os.read(descriptor, READ_SIZE)):
                return
            yield data


class ThreadSink:
    """Hands a stream to a function that may block, such as a write to a pipe whose reader has stalled."""

    framed = False

    def __init__(self, consume: Callable[[bytes], object], wake: Callable[[], None]) -> None:
        self._consume = consume
        self._wake = wake
        self._queue: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._accepted = self._consumed = 0
        self._error: Exception | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        if isinstance(self._error, BrokenPipeError):
            raise TransferError("cannot write the stream: its reader has gone")
        if self._error:
            cause = getattr(self._error, "strerror", None) or self._error
            raise TransferError(f"cannot write the stream: {cause}")
        return self._accepted - self._consumed

    def write(self, data: bytes) -> None:
        self._accepted += len(data)
        self._queue.put(data)

    async def close(self) -> None:
        """Join the thread. One that a stalled reader holds is left in that write, and starts no other."""
        self._queue.put(None)
        try:
            await join(self._thread, DRAIN_TIME)
        finally:
            self._closed = True
        await join(self._thread, DRAIN_TIME)

    def _run(self) -> None:
        try:
            while (data := self._queue.get()) is not None and not self._closed:
                self._consume(data)
                self._consumed += len(data)
                if self._queue.empty():
                    self._wake()
        except Exception as error:
            self._error = error
            self._wake()


def write_pipe(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
