"""How long a search may go on."""

import math
import time
from dataclasses import dataclass


@dataclass
class WorkBudget:
    """Work is counted in array elements touched, so that a search with no deadline repeats exactly."""

    work: float
    deadline: float = math.inf

    def spend(self, work: float) -> None:
        self.work -= work

    @property
    def spent(self) -> bool:
        return self.work <= 0 or time.monotonic() > self.deadline
