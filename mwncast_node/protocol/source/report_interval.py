"""How often nodes are told to report. The bounds are in `params`, and the shares in `congestion/budget.py`.

All reports together may take a fixed share of the source's rate, so the interval grows with the number of
nodes and shrinks as the rate rises.
"""

from mwncast_node.protocol import params
from mwncast_node.protocol.congestion import budget
from mwncast_node.protocol.wire.frames import Report

SIZE_MEMORY = 32
"""Reports over which their size is averaged."""
SENT_SHARE = 0.6
"""Of the frames that it would take to deliver every report, since a routine one is not tried that hard."""
MOST_FRAMES = 8
EARLY_SHARE = 3 * budget.REPORT_SHARE
HIDDEN_HOP_FRAMES = 5
"""On a shared medium, a report from beyond the source's hearing often spoils a whole symbol at the relay."""


class ReportInterval:
    def __init__(self, shared: bool) -> None:
        self._hop_frames = HIDDEN_HOP_FRAMES if shared else 1
        self.busy = params.MIN_REPORT_INTERVAL
        """Seconds between one node's reports while there is something to report."""
        self.quiet = params.QUIET_REPORT_INTERVAL
        self.spread = params.MIN_REPORT_SPREAD
        """Seconds in which every node can report once."""
        self._bytes, self._frames, self._count = 110.0, 1.0, 0

    def on_report(self, report: Report) -> None:
        # About its size on the wire, and how often it was on the air.
        size = 100 + 2 * len(report.name) + 12 * len(report.links) + 8 * len(report.missing)
        frames = (
            max(1, min(MOST_FRAMES, SENT_SHARE * report.cost / 100 - report.hops))
            + self._hop_frames * report.hops
        )
        self._count = min(SIZE_MEMORY, self._count + 1)
        self._bytes += (size - self._bytes) / self._count
        self._frames += (frames - self._frames) / self._count

    def update(self, reporters: int, rate: float, settled: bool, fast_path: bool, age: float | None) -> None:
        """`rate` is the source's, in bits a second. It is `settled` if it is fixed and the links are known.

        On a `fast_path` no limit has shown yet. `age` is the time since the start, if that has been.
        """

        def taking(share: float) -> float:
            on_the_air = budget.interval(reporters * self._frames, self._bytes, share, rate)
            return max(on_the_air, reporters / params.MAX_REPORTS_PER_SECOND)

        shortest, longest = params.SETTLED_REPORT_INTERVALS
        shortest = min(longest, max(shortest, reporters / params.SETTLED_REPORTS_PER_SECOND))
        if fast_path and age is not None and age < params.FAST_PATH_TIME:
            shortest = params.FAST_PATH_REPORT_INTERVAL
        elif not settled:
            shortest = params.MIN_REPORT_INTERVAL
        self.busy = min(params.MAX_REPORT_INTERVAL, max(shortest, taking(budget.REPORT_SHARE)))
        if age is not None:
            # The first estimates are the roughest, so they are corrected soonest.
            self.busy = min(self.busy, max(shortest, 2 * age, taking(EARLY_SHARE)))
        shortest, longest = params.WAITING_REPORT_INTERVALS
        shortest = shortest if age is None else params.QUIET_REPORT_INTERVAL
        self.quiet = max(self.busy, shortest, min(longest, taking(budget.QUIET_REPORT_SHARE)))
        self.spread = min(params.EARLY_REPORT_SPREAD, max(params.MIN_REPORT_SPREAD, taking(1.0)))
