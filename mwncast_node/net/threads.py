"""Threads that end before their node does.

One that is still inside a C++ library such as HiGHS when the interpreter shuts down aborts the process.
"""

import asyncio
import math
import threading
from collections.abc import Callable

from mwncast_node.cancellation import cancelled_by

_POLL_INTERVAL = 0.002


async def join(thread: threading.Thread, seconds: float = math.inf) -> None:
    """Wait for a thread without holding the loop up, and without a second thread to wait for in turn."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + seconds
    while thread.is_alive() and loop.time() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(_POLL_INTERVAL)


class Workers:
    """A thread for each job. Once cancelled, a job ends at its next `cancellation.checkpoint`."""

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._cancelled = threading.Event()

    def start(self, job: Callable[[], None]) -> None:
        def run() -> None:
            with cancelled_by(self._cancelled):
                job()

        # Not a daemon, so that the interpreter waits for it even if `join` is interrupted.
        thread = threading.Thread(target=run, daemon=False)
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        thread.start()

    def cancel(self) -> None:
        self._cancelled.set()

    async def join(self) -> None:
        for thread in self._threads:
            await join(thread)
