"""Ending a long computation in another thread, at a point where that is safe."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_request: ContextVar[threading.Event | None] = ContextVar("cancellation", default=None)


class _Cancelled(BaseException):
    """Not an Exception, so that no handler on the way takes it for a failure."""


@contextmanager
def cancelled_by(request: threading.Event) -> Iterator[None]:
    """Leave the block at the first `checkpoint` after `request` is set."""
    token = _request.set(request)
    try:
        with suppress(_Cancelled):
            yield
    finally:
        _request.reset(token)


def checkpoint() -> None:
    """Call this often in a loop that may run for long. Outside `cancelled_by` it does nothing."""
    if (request := _request.get()) and request.is_set():
        raise _Cancelled
