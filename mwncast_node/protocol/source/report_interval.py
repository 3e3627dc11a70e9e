"""How often nodes are told to report. The numbers are in `params`.

All reports together may take a fixed share of the source's rate, so the interval grows with the number of
nodes and shrinks as the rate rises.
"""

from mwncast_node.protocol import params
from mwncast_node.protocol.wire.frames import Report

SIZE_MEMORY = 32
"""Reports over which their size is averaged."""


class ReportInterval:
    """`steering` says that reports set the rate, and so are wanted often throughout."""

    def __init__(self, steering: bool) -> None:
        self.busy = params.MIN_REPORT_INTERVAL
        """Seconds between one node's reports while there is something to report."""
        self._steering = steering
        self._report_bytes = 100.0

    def seconds(self, quiet: bool, relay_in_use: bool = False) -> float:
        interval = max(self.busy, params.QUIET_REPORT_INTERVAL) if quiet else self.busy
        return min(interval, params.RELAY_REPORT_INTERVAL) if relay_in_use else interval

    def on_report(self, report: Report) -> None:
        # About its size on the wire, which it took once for each hop.
        size = 85 + 2 * len(report.name) + 12 * len(report.links) + 8 * len(report.missing)
        self._report_bytes += (size * (1 + report.hops) - self._report_bytes) / SIZE_MEMORY

    def update(self, reporters: int, rate: float, slots_sent: int) -> None:
        """`rate` is the source's, in bits a second."""
        per_second = min(params.MAX_REPORTS_PER_SECOND, params.REPORT_SHARE * rate / 8 / self._report_bytes)
        settled = not self._steering and slots_sent >= params.SETTLING_SLOTS
        shortest = params.SETTLED_REPORT_INTERVAL if settled else params.MIN_REPORT_INTERVAL
        self.busy = min(params.MAX_REPORT_INTERVAL, max(shortest, reporters / per_second))
