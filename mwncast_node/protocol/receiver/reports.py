"""When a node reports, and how much of what it has to say fits in one report.

The source sets the interval, in `source/report_interval.py`. Every count in a report is a total, so a lost
report loses nothing but time.
"""

from bisect import bisect_left
from random import Random

from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.frames import SOURCE, Announce, NodeKey
from mwncast_node.protocol.wire.limits import MAX_LINKS, MAX_RANGES
from mwncast_node.ranges import Range

LINK_BYTES = 300
RANGE_BYTES = 560
"""A report's budgets for its links, and for its missing ranges and the node's name, which it holds twice."""
IDLE_LINKS = 4
"""Links with no news that a report repeats, in case the report that had their news was lost."""
UNACKNOWLEDGED_PER_CALL, MAX_UNACKNOWLEDGED = 2, 30
"""The source calls a node only after several of its reports went missing."""


class ReportScheduler:
    """The only writer of the REPORT timer."""

    def __init__(self, timers: TimerTable, random: Random) -> None:
        self.unacknowledged = 0
        """About how many of the latest reports did not arrive."""
        self._timers = timers
        self._random = random
        self._interval = 0.0
        """Seconds between reports; 0 if the source wants none."""
        self._spread = self._round_trip = 0.0
        self._only_asking = False
        """Whether the next report is early only because the last one has had no answer."""

    def follow(self, announce: Announce, interval: float, now: float) -> None:
        self._spread = announce.spread_us / 1e6 or min(params.EARLY_REPORT_SPREAD, interval / 4)
        self._round_trip = announce.round_trip_ms / 1000
        if interval and (not self._interval or self._timers[Timer.REPORT] > now + 1.5 * interval):
            self._report_within(0, interval, now)
        self._interval = interval

    def report_soon(self, now: float) -> None:
        """Report ahead of time, but spread out, since many nodes may have the same news."""
        if self._interval:
            self._report_within(0, self._spread, now)

    def on_welcomed(self, now: float) -> None:
        self.unacknowledged = 0
        if self._only_asking:
            self.schedule_next(answered=True, awaiting_repair=False, now=now)

    def on_called(self, now: float) -> None:
        self.unacknowledged = min(self.unacknowledged + UNACKNOWLEDGED_PER_CALL, MAX_UNACKNOWLEDGED)
        self._report_within(0, max(self._spread, params.CALL_ANSWER_SPREAD), now)

    def count_report(self, answered: bool) -> None:
        self.unacknowledged = max(0, self.unacknowledged - 1) if answered else self.unacknowledged + 1

    def schedule_next(self, answered: bool, awaiting_repair: bool, now: float) -> None:
        interval, (shortest, longest) = self._interval, params.URGENT_REPORT_INTERVALS
        self._only_asking = not (answered or awaiting_repair)
        if awaiting_repair or not answered:
            backoff = params.URGENT_REPORT_BACKOFF ** min(self.unacknowledged, MAX_UNACKNOWLEDGED)
            interval = min(longest, max(shortest, 2 * self._spread, self._round_trip / 2) * backoff)
        self._timers.set(Timer.REPORT, now + interval * self._random.uniform(0.75, 1.25))

    def stop(self) -> None:
        self._timers.stop(Timer.REPORT)

    def _report_within(self, earliest: float, latest: float, now: float) -> None:
        self._only_asking = False
        self._timers.set_no_later(Timer.REPORT, now + self._random.uniform(earliest, latest))


class ReportPacker:
    """Chooses the links and missing ranges for each report, so that all get their turn."""

    def __init__(self, links: LinkStats, name: str, random: Random) -> None:
        self._links = links
        self._random = random
        self._range_bytes = RANGE_BYTES - 2 * len(name.encode())
        self._reported: dict[NodeKey, int] = {}
        self._cursor = 0

    def links(self) -> tuple[tuple[NodeKey, int, int], ...]:
        """The source's link, then those with the most news."""
        stats = self._links
        news = {key: tried - self._reported.get(key, 0) for key, tried in stats.tried.items()}
        keys = sorted(news, key=lambda key: (key != SOURCE, -news[key], self._random.random()))
        links, size = [], 0
        for key in keys[: min(MAX_LINKS, IDLE_LINKS + sum(map(bool, news.values())))]:
            size += 25 + (len(key.encode()) if isinstance(key, str) else 4)
            if size > LINK_BYTES:
                break
            self._reported[key] = stats.tried[key]
            links.append((key, stats.heard[key], stats.tried[key]))
        return tuple(links)

    def ranges(self, missing: list[Range], rotate: bool) -> tuple[tuple[int, int], ...]:
        """As many ranges as fit. With `rotate`, each report goes on from where the one before stopped."""
        at = bisect_left(missing, (self._cursor, 0)) if rotate else 0
        chosen, size, end = [], 0, 0
        for start, stop in missing[at : at + MAX_RANGES] or missing[:MAX_RANGES]:
            size += 1 + _packed_size(start - end) + _packed_size(stop - start)
            if size > self._range_bytes:
                break
            chosen.append((start - end, stop - start))
            end = stop
        self._cursor = end if missing and end < missing[-1][1] else 0
        return tuple(chosen)


def _packed_size(number: int) -> int:
    """At least the bytes that msgpack takes for it."""
    return 1 if number < 128 else 3 if number < 1 << 16 else 5 if number < 1 << 32 else 9
