"""How long a search may go on."""

import math
import time

from msgspec import Struct

from mwncast_node.cancellation import checkpoint
from mwncast_node.errors import InputError


def deadline_after(time_limit: float | None) -> float:
    """A time on the monotonic clock, which is never if there is no limit."""
    if time_limit is None:
        return math.inf
    if not time_limit >= 0:
        raise InputError(f"the time limit must be 0 seconds or more, not {time_limit}")
    return time.monotonic() + time_limit


class WorkBudget(Struct):
    """Work is counted in array elements touched, so that a search with no deadline repeats exactly."""

    work: float
    deadline: float = math.inf

    def spend(self, work: float) -> None:
        checkpoint()
        self.work -= work

    @property
    def spent(self) -> bool:
        return self.work <= 0 or time.monotonic() > self.deadline
