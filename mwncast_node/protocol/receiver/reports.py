"""When a node reports, through whom, and what fits in a report."""

from bisect import bisect_left
from random import Random

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.machine import NEVER
from mwncast_node.protocol.wire.frames import MAX_HOPS, SOURCE, NodeKey
from mwncast_node.ranges import Range

FRESH = 3.0
"""Seconds for which a neighbour that was heard is still taken to be there."""
LINK_BYTES = 300
RANGE_BYTES = 330


def _width(number: int) -> int:
    return 1 if number < 128 else 3 if number < 1 << 16 else 5 if number < 1 << 32 else 9


class ReportScheduler:
    def __init__(self, meter: LinkStats, random: Random) -> None:
        self._meter = meter
        self._random = random
        self.interval = 0.0
        """Seconds between reports; 0 if the source wants none."""
        self.due = NEVER
        self.doubts = 0
        """Signs that reports are not arriving."""
        self._neighbours: dict[int, tuple[int, float]] = {}
        self._reported: dict[NodeKey, int] = {}
        self._cursor = 0

    def set_interval(self, interval: float, now: float) -> None:
        if interval and (not self.interval or self.due > now + 1.5 * interval):
            self.due = min(self.due, now + self._random.uniform(0, interval))
        self.interval = interval

    def soon(self, now: float) -> None:
        """Report ahead of time, but spread out, since many nodes may have the same news."""
        if self.interval:
            self.due = min(self.due, now + self._random.uniform(0, min(0.5, self.interval / 4)))

    def reported(self, now: float, urgent: bool) -> None:
        interval = min(1.0, max(0.03, self.interval / 3)) if urgent else self.interval
        self.due = now + interval * self._random.uniform(0.75, 1.25)

    def meet(self, node: int, hops: int, now: float) -> None:
        """An announcement came from this node, which is `hops` from the source."""
        if node in self._neighbours or len(self._neighbours) < MAX_NODES:
            self._neighbours[node] = hops, now

    def via(self, busy: tuple[NodeKey, ...], hops: int, now: float) -> int:
        """The relay that should pass on a report which has made `hops`, or SOURCE for none.

        Relays in `busy` are sending in this slot, and would not hear.
        """
        self._neighbours = {node: seen for node, seen in self._neighbours.items() if now - seen[1] < FRESH}
        near = {node: depth for node, (depth, _) in self._neighbours.items() if depth + hops <= MAX_HOPS}
        searching = self.doubts > 2 and hops == 0
        if not near or (SOURCE in near and not searching and (hops or self._meter.prp(SOURCE) >= 0.5)):
            return SOURCE
        deepest = max(1, min(near.values())) + (searching and self.doubts > 20)
        relays = [node for node, depth in near.items() if node != SOURCE and depth <= deepest]
        relays = [
            node for node in relays if node not in busy and self._meter.names[node] not in busy
        ] or relays
        # A link may be poor in the way back however well it is heard, so doubt flattens the odds.
        odds = [(0.1 + self._quality(node)) ** (1 if searching else 4) for node in relays]
        return self._random.choices(relays, odds)[0] if relays else SOURCE

    def links(self, most: int) -> tuple[tuple[NodeKey, int, int], ...]:
        """The source's link, then those with the most news. Counts are totals, so reports may be lost."""
        meter = self._meter
        news = {key: tried - self._reported.get(key, 0) for key, tried in meter.tried.items()}
        keys = sorted(news, key=lambda key: (key != SOURCE, -news[key], self._random.random()))
        links, size = [], 0
        for key in keys[: min(most, 4 + sum(map(bool, news.values())))]:
            size += 20 + (len(key.encode()) if isinstance(key, str) else 4)
            if size > LINK_BYTES:
                break
            self._reported[key] = meter.tried[key]
            links.append((key, meter.heard[key], meter.tried[key]))
        return tuple(links)

    def ranges(
        self, missing: list[Range], most: int, spare: int, rotate: bool
    ) -> tuple[tuple[int, int], ...]:
        """As many ranges as fit. With `rotate`, each report goes on from where the one before stopped."""
        at = bisect_left(missing, (self._cursor, 0)) if rotate else 0
        chosen, size, end = [], 0, 0
        for start, stop in missing[at : at + most] or missing[:most]:
            size += 1 + _width(start - end) + _width(stop - start)
            if size > RANGE_BYTES + spare:
                break
            chosen.append((start - end, stop - start))
            end = stop
        self._cursor = end if missing and end < missing[-1][1] else 0
        return tuple(chosen)

    def _quality(self, node: int) -> float:
        return max(self._meter.prp(node), self._meter.prp(self._meter.names[node]))
