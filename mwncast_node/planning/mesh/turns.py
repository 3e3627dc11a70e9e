"""Who can send at once on separate channels, and a search for the turn that is worth most.

A node has one half-duplex radio. It hears a sender only if no other that it can hear is on that channel, and
two nodes of which one can hear the other do not send on one channel, as carrier sense would have it.
"""

import heapq
from collections.abc import Callable, Iterable, Mapping, Sequence

from mwncast_node.planning.budget import WorkBudget
from mwncast_node.planning.mesh.graph import Links


class TurnBuilder:
    """A turn under construction. `values` says what it is worth that a node hears a sender."""

    def __init__(
        self, audible: Sequence[Sequence[int]], values: Links, channels: int, budget: WorkBudget
    ) -> None:
        self._audible, self._values, self._budget = audible, values, budget
        self.channels: dict[int, int] = {}
        """Each sender's."""
        # By channel and node: how many senders it can hear there, and the last of them.
        self._counts = [[0] * len(audible) for _ in range(channels)]
        self._last = [[0] * len(audible) for _ in range(channels)]
        self._offers: list[dict[int, float]] = [{} for _ in audible]
        """What each node would gain on each channel where it hears one sender alone."""
        self._best = [0.0] * len(audible)
        budget.spend(len(audible))

    @property
    def value(self) -> float:
        return sum(self._best)

    def listens(self) -> dict[int, int]:
        return {
            node: self._last[max(offers, key=offers.__getitem__)][node]
            for node, offers in enumerate(self._offers)
            if self._best[node] > 0
        }

    def keep(self, channels: Mapping[int, int]) -> None:
        """Start from these senders of another turn, but for those who now do no good."""
        for sender, channel in channels.items():
            if self._gain(sender, channel) > 0:
                self._add(sender, channel)

    def fill(self, senders: Iterable[int], noise: Callable[[], float]) -> None:
        """Add the sender that gains most, as scaled by `noise`, until none gains anything."""
        scales = {sender: noise() for sender in senders if self._values[sender]}
        waiting = [(-scale * sum(self._values[sender].values()), sender) for sender, scale in scales.items()]
        heapq.heapify(waiting)
        while waiting:
            sender = heapq.heappop(waiting)[1]
            gain, channel = self._best_channel(sender)
            if gain > 0 and waiting and -gain * scales[sender] > waiting[0][0]:
                heapq.heappush(waiting, (-gain * scales[sender], sender))
            elif gain > 0:
                self._add(sender, channel)

    def sweep(self, senders: Iterable[int]) -> None:
        """Add each sender that gains anything, in this order. That finds the regular patterns of a chain."""
        for sender in senders:
            gain, channel = self._best_channel(sender)
            if gain > 0:
                self._add(sender, channel)

    def _best_channel(self, sender: int) -> tuple[float, int]:
        best = (0.0, 0)
        if sender not in self.channels and self._values[sender]:
            for channel, counts in enumerate(self._counts):
                if not counts[sender] and (gain := self._gain(sender, channel)) > best[0] + 1e-12:
                    best = (gain, channel)
        return best

    def _gain(self, sender: int, channel: int) -> float:
        counts, values, best, channels = (
            self._counts[channel],
            self._values[sender],
            self._best,
            self.channels,
        )
        self._budget.spend(len(self._audible[sender]) + 5)
        gain = -best[sender]
        for node in self._audible[sender]:
            if node in channels:
                if channels[node] == channel:
                    return 0.0
            elif not counts[node]:
                if (more := values.get(node, 0.0) - best[node]) > 0:
                    gain += more
            elif self._offers[node].get(channel) == best[node]:
                others = [offer for other, offer in self._offers[node].items() if other != channel]
                gain -= best[node] - max(others, default=0.0)
        return gain

    def _add(self, sender: int, channel: int) -> None:
        counts, values = self._counts[channel], self._values[sender]
        self._budget.spend(3 * len(self._audible[sender]))
        self.channels[sender], self._best[sender] = channel, 0.0
        for node in self._audible[sender]:
            counts[node] += 1
            self._last[channel][node] = sender
            offers = self._offers[node]
            if counts[node] == 1 and node in values:
                offers[channel] = values[node]
            else:
                offers.pop(channel, None)
            if node not in self.channels:
                self._best[node] = max(offers.values(), default=0.0)
