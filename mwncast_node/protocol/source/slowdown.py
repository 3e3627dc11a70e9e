"""Slowing the window at once when nodes fall behind or fail to decode, whatever the links' estimates say.

An estimate takes some hundred frames to follow a link, and knows nothing of symbols that arrive but add
nothing. A node that is about to fall out of the window gets a short respite. One that has lost packets lowers
the speed for longer. It comes back by itself, and by then the plan has had time to follow.
"""

from mwncast_node.analysis.tuning import Tuning
from mwncast_node.protocol.wire.frames import Report

BEHIND, CAUGHT_UP = 0.5, 0.25
"""The share of a window that a node lacks when a respite begins, and should lack when it ends."""
RESPITE = 0.6
"""The share of the speed that is kept meanwhile."""
TOLERATED_LOSS = 0.02
"""The share of its packets that a node may lose beyond several times what the tuning expects."""
STEP, SLOWEST = 0.93, 0.5
RECOVERY = 0.02
"""What the speed regains with each window of packets that goes by."""


class Slowdown:
    def __init__(self) -> None:
        self._factor = 1.0
        self._slowed_at = self._raised_at = 0
        """Packet numbers."""
        self._respite_end = 0
        """A slot."""

    def factor(self, slot: int) -> float:
        return self._factor * (RESPITE if slot < self._respite_end else 1.0)

    def on_backlog(self, report: Report, tuning: Tuning, slot: int) -> None:
        """`slot` is the last that was sent."""
        if report.slot >= self._respite_end and report.lacking > BEHIND * tuning.window:
            packets = min(report.lacking, tuning.window) - CAUGHT_UP * tuning.window
            self._respite_end = slot + round(packets / ((1 - RESPITE) * tuning.speed))

    def on_loss(self, before: Report, report: Report, tuning: Tuning, head: int, overloaded: bool) -> None:
        """`head` is the next packet to be sent. What is lost to an overloaded path is the rate's fault."""
        if overloaded:
            self._slowed_at = head
            return
        lost, settled = report.lost - before.lost, report.settled - before.settled
        # Packets from before the latest step say nothing of it, and nor do those before a node's first.
        news = before.held and report.settled - lost >= self._slowed_at
        if news and lost > (TOLERATED_LOSS + 4 * tuning.loss) * max(settled, 4 * tuning.window):
            self._factor = max(SLOWEST, self._factor * STEP)
            self._slowed_at = self._raised_at = head
        elif report.settled > self._raised_at + tuning.window:
            windows = (report.settled - self._raised_at) // tuning.window
            self._factor, self._raised_at = min(1.0, self._factor + RECOVERY * windows), report.settled
