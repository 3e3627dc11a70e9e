"""The neighbours that a node has heard, and which of them should pass its reports on.

A link may be good one way and poor the other, so the way back is measured by itself. Each neighbour's
announcements say which of this node's reports it heard, and how many frames a report takes from there to the
source. The node picks the neighbour with the lowest total.
"""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.params import NEIGHBOUR_TIMEOUT, RECEIPT_TIME
from mwncast_node.protocol.wire.frames import SOURCE, Announce, Receipt
from mwncast_node.protocol.wire.limits import MAX_HOPS, MAX_RECEIPTS
from mwncast_node.protocol.wire.receipts import BITS

PRIOR_TRIALS, UNMEASURED_PRP = 2, 0.7
"""Until receipts come, the link from a neighbour stands for the link to it, and is worth this many."""
MEMORY = 64
"""Reports that a link's estimate rests on at most."""
UNKNOWN_HOP_COST = 1.5
"""Frames for each hop beyond a neighbour that does not say its cost."""
HYSTERESIS = 1.2
"""The way back changes only for one that is better by this factor."""
MAX_COST = 1000.0


@dataclass
class Neighbour:
    hops: int
    heard_at: float
    cost: float
    """Frames that a report takes from there to the source."""
    gives_receipts: bool
    heard: float = 0.0
    tried: float = 0.0
    counted_to: int = 0
    """The sequence number up to which receipts have been counted."""
    awaited: deque[float] = field(default_factory=lambda: deque(maxlen=MEMORY))
    """From when receipts could come for the reports that were sent to it since its last."""
    failures: float = 0.0
    """Reports through it that the source has shown it did not get."""


class Neighbours:
    def __init__(self, links: LinkStats) -> None:
        self._links = links
        self._known: dict[int, Neighbour] = {}
        self._chosen = SOURCE

    def on_announcement(self, node: int, announce: Announce, receipt: Receipt | None, now: float) -> None:
        """It came from this neighbour, with this receipt for the node."""
        if node not in self._known and len(self._known) >= MAX_NODES:
            return
        each = self._known.setdefault(node, Neighbour(0, now, 0.0, False))
        each.hops, each.heard_at, each.gives_receipts = announce.hops, now, bool(announce.cost)
        each.cost = (announce.cost - 1) / 100 if announce.cost else UNKNOWN_HOP_COST * announce.hops
        if receipt or len(announce.receipts) == MAX_RECEIPTS:
            each.awaited.clear()
        if receipt and receipt.latest > each.counted_to:
            # The latest arrived for certain, or there would be no receipt yet. It is counted with the next.
            fresh = min(BITS - 1, receipt.latest - max(1, each.counted_to))
            fading = min(1.0, MEMORY / max(1.0, each.tried + fresh))
            each.heard = (each.heard + (receipt.bits >> 1 & (1 << fresh) - 1).bit_count()) * fading
            each.tried, each.counted_to = (each.tried + fresh) * fading, receipt.latest

    def on_sent(self, via: int, receipt_due: float) -> None:
        if (each := self._known.get(via)) and each.gives_receipts:
            each.awaited.append(receipt_due)

    def on_failure(self, reports: float) -> None:
        """The source lacks about this many of the node's reports, whatever the first hop said."""
        if each := self._known.get(self._chosen):
            each.failures += reports

    def on_success(self) -> None:
        for each in self._known.values():
            each.failures *= 0.8

    def next_hop(self, hops: int, avoid: Collection[int], now: float) -> int:
        """For a report that has made `hops`. It is SOURCE if no relay is to pass the report on."""
        self._known = {
            node: each for node, each in self._known.items() if now - each.heard_at < NEIGHBOUR_TIMEOUT
        }
        costs = {
            node: self._cost(node, now)
            * (1 + each.failures / 4)
            / (HYSTERESIS if node == self._chosen else 1)
            for node, each in self._known.items()
            if each.hops + hops <= MAX_HOPS and node not in avoid
        }
        best = min(costs, key=costs.__getitem__, default=SOURCE)
        if not hops:
            self._chosen = best
        return best

    def cost(self, now: float) -> int:
        """As frames carry it."""
        best = self._chosen if self._chosen in self._known else self.next_hop(0, (), now)
        return 1 + round(100 * (self._cost(best, now) if best in self._known else MAX_COST))

    def prp_to(self, node: int, now: float) -> float | None:
        """None if the neighbour gives no receipts."""
        each = self._known.get(node)
        return self._prp_to(node, now) if each and each.gives_receipts else None

    def _cost(self, node: int, now: float) -> float:
        return min(MAX_COST, 1 / self._prp_to(node, now) + self._known[node].cost)

    def _prp_to(self, node: int, now: float) -> float:
        each, links = self._known[node], self._links
        keys = [key for key in (node, links.names.get(node, node)) if links.tried[key]]
        prior = max(0.1, *map(links.prp, keys)) if keys else UNMEASURED_PRP
        overdue = sum(due < max(each.heard_at, now - RECEIPT_TIME) for due in each.awaited)
        return (each.heard + PRIOR_TRIALS * prior) / (each.tried + PRIOR_TRIALS + overdue)
