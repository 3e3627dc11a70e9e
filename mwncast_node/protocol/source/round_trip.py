"""How long it takes an announcement to reach the nodes and their reports to come back."""

from collections.abc import Iterable

from mwncast_node.protocol.params import MAX_ROUND_TRIP
from mwncast_node.protocol.wire.frames import Report

REMEMBERED_ANNOUNCEMENTS = 1024


class RoundTrips:
    def __init__(self) -> None:
        self.seconds = 0.0
        """That of the furthest node."""
        self._sent_at: dict[int, float] = {}
        self._by_node: dict[int, float] = {}

    def on_announcement(self, number: int, now: float) -> None:
        self._sent_at[number] = now
        self._sent_at.pop(number - REMEMBERED_ANNOUNCEMENTS, None)

    def on_report(self, report: Report, now: float) -> None:
        if (sent_at := self._sent_at.get(report.echo)) is not None:
            sample = min(MAX_ROUND_TRIP, max(0.0, now - sent_at - report.echo_us / 1e6))
            before = self._by_node.get(report.node, sample)
            # A report that was sent again took longer than the path does.
            self._by_node[report.node] = smoothed = before + (sample - before) / (2 if sample < before else 8)
            self.seconds = max(self.seconds, smoothed)

    def keep_only(self, nodes: Iterable[int]) -> None:
        self._by_node = {node: self._by_node[node] for node in nodes if node in self._by_node}
        self.seconds = max(self._by_node.values(), default=0.0)
