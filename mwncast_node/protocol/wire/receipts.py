"""Acknowledging reports, one hop at a time. Receipts go in the announcements that a node sends anyway."""

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.wire.frames import Receipt
from mwncast_node.protocol.wire.limits import MAX_RECEIPTS

BITS = 32
MOST_OVERHEARD = 3
"""Receipts in one announcement for reports that were addressed to others."""


class ReceiptBook:
    """Notes overheard reports as well, from which their senders learn of a better way back."""

    def __init__(self) -> None:
        self._heard: dict[int, tuple[int, int]] = {}
        self._news: dict[int, bool] = {}
        """The senders who are owed a receipt, and whether they had addressed this node."""

    def note(self, sender: int, sequence: int, addressed: bool) -> None:
        if not sequence or (sender not in self._heard and len(self._heard) >= MAX_NODES):
            return
        latest, bits = self._heard.get(sender, (sequence, 0))
        if sequence > latest:
            latest, bits = sequence, bits << min(BITS, sequence - latest)
        self._heard[sender] = latest, (bits | 1 << min(BITS, latest - sequence)) % (1 << BITS)
        self._news[sender] = addressed or self._news.get(sender, False)

    def take(self) -> tuple[Receipt, ...]:
        """Those who have waited longest."""
        chosen = [sender for sender, addressed in self._news.items() if addressed][:MAX_RECEIPTS]
        others = [sender for sender, addressed in self._news.items() if not addressed]
        chosen += others[: min(MOST_OVERHEARD, MAX_RECEIPTS - len(chosen))]
        for sender in chosen:
            del self._news[sender]
        return tuple(Receipt(sender, *self._heard[sender]) for sender in chosen)
