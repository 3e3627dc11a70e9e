"""How far relays' symbols trail the others, which shows a queue on a relay's link."""

from bisect import bisect_left
from collections import deque
from operator import itemgetter

from mwncast_node.planning.model import MAX_NODES

REMEMBERED_BATCHES = 4096
RECENT = 0.5
"""Seconds for which a sender's lag stands."""


class RelayLag:
    def __init__(self) -> None:
        self._highest: deque[tuple[int, float]] = deque(maxlen=REMEMBERED_BATCHES)
        """The slots that were the highest yet, and when each came."""
        self._lags: dict[int, tuple[float, float, float]] = {}
        """By relay: its least lag, its latest, and when that was."""

    def on_symbols(self, sender: int, relayed: bool, slot: int, now: float) -> None:
        highest = self._highest
        if not highest or slot > highest[-1][0]:
            highest.append((slot, now))
        if relayed and (sender in self._lags or len(self._lags) < MAX_NODES):
            lag = now - highest[bisect_left(highest, slot, key=itemgetter(0))][1]
            self._lags[sender] = min(lag, self._lags.get(sender, (lag,))[0]), lag, now

    def seconds(self, now: float) -> float:
        """The most that any relay trails by, beyond the least that it ever has."""
        return max((lag - least for least, lag, at in self._lags.values() if now - at < RECENT), default=0.0)
