"""Counting bursts of probes, which measure the links that carry no symbols, and how fast the path is."""

from dataclasses import dataclass

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.reorder import ReorderDetector
from mwncast_node.protocol.wire.frames import ControlFrame, NodeKey, Probe

LEAST_TIMED = 3
"""A burst is timed only over at least this many probes."""


@dataclass
class _Burst:
    count: int
    first: int
    first_at: float
    latest: int = 0
    latest_at: float = 0.0
    """When its first and latest probes reached the socket. A busy node reads them later, at uneven times."""
    read_at: float = 0.0
    heard: int = 0

    @property
    def spacing(self) -> float | None:
        gaps = self.latest - self.first
        return max(0.0, self.latest_at - self.first_at) / gaps if gaps > 0 else None


class ProbeCounter:
    def __init__(self, reorder: ReorderDetector) -> None:
        self.probe_time: float | None = None
        """The least seconds between a burst's probes as they arrived, which the slowest hop sets."""
        self._reorder = reorder
        self._open: dict[tuple[NodeKey, int], _Burst] = {}
        self._last: dict[NodeKey, int] = {}

    def on_probe(self, sender: NodeKey, frame: ControlFrame, probe: Probe, waited: float, now: float) -> None:
        """`waited` is the seconds for which it lay in the socket."""
        self._reorder.observe((frame.sender, frame.channel, Probe), [frame.serial], now)
        index, burst = frame.serial - probe.burst, self._open.get((sender, probe.burst))
        if burst is None:
            if len(self._last) + len(self._open) >= MAX_NODES or self._last.get(sender, -1) >= probe.burst:
                return
            burst = self._open[sender, probe.burst] = _Burst(probe.count, index, now - waited)
        burst.heard, burst.latest = burst.heard + 1, max(burst.latest, index)
        burst.latest_at, burst.read_at = now - waited, now

    def deadline(self) -> float:
        return min(map(self._over_at, self._open.values()), default=params.NEVER)

    def finished(self, now: float) -> list[tuple[NodeKey, int, int]]:
        """The sender of each burst that is over, with the frames heard and tried."""
        counts = []
        for (sender, number), burst in list(self._open.items()):
            if now < self._over_at(burst):
                continue
            del self._open[sender, number]
            self._last[sender] = max(number, self._last.get(sender, -1))
            # A burst that is lost whole is never seen, which biases the ratio upward, so the first frame that
            # is heard of each burst is not counted.
            counts.append((sender, min(burst.heard, burst.count) - 1, burst.count - 1))
            if burst.latest - burst.first >= LEAST_TIMED and burst.spacing is not None:
                self.probe_time = min(
                    burst.spacing, params.NEVER if self.probe_time is None else self.probe_time
                )
        return counts

    def _over_at(self, burst: _Burst) -> float:
        if burst.heard >= burst.count:
            return burst.read_at
        known = [each for each in (burst.spacing, self.probe_time) if each is not None]
        left = max(0, burst.count - burst.latest) * (2 * max(known) if known else params.SLOW_PROBE_TIME)
        grace = params.REORDERED_PROBE_BURST_TIME if self._reorder.seen else params.PROBE_BURST_TIME
        return burst.read_at + min(params.LONGEST_PROBE_BURST, left) + grace
