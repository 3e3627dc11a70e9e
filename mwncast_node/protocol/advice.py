"""What a node's dropped datagrams say about a mistake in its setup."""

from collections import Counter

from mwncast_node.protocol.results import Event

HINTS = {
    "wrong_key": "there is keyed traffic that this node's key does not open",
    "keyed": "there is keyed traffic, and this node has no --key-file",
    "unkeyed": "there is traffic without a key, which a node with --key-file ignores",
    "other_version": "there is traffic from a newer version of mwncast",
}
"""By the reason for the drop, which is also the warning's kind."""


class Advisor:
    """Gives each warning once."""

    def __init__(self, drops: Counter[str], events: list[Event]) -> None:
        self._drops = drops
        self._events = events
        self._given: set[str] = set()

    def likeliest_cause(self, otherwise: str) -> str:
        """Why this node hears nobody."""
        return next((hint for reason, hint in HINTS.items() if self._drops[reason]), otherwise)

    def warn_of_drops(self) -> None:
        for reason, hint in HINTS.items():
            if self._drops[reason]:
                self.warn_once(reason, hint)

    def warn_once(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            self._events.append(Event(kind, message, "warning"))
