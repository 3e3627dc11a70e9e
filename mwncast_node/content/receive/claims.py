"""What the transfers that one receiver has open in a folder know of each other.

A transfer heeds only those that were opened before it, so no two can wait for each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mwncast_node.protocol.wire.frames import Offer


@dataclass
class FolderClaim:
    """One transfer's share of the folder. Its own threads write this, and those of later ones read it."""

    offer: Offer
    unwritten: int
    """Bytes of the disk that it has yet to take."""
    names: frozenset[str] | None = None
    """Its top-level names, loosely spelled. None until the manifest is here."""
    closing: bool = False
    ended: bool = False
    """It has let go of its partial state, and will place nothing more."""


class EarlierClaims:
    """`pause` sleeps for a moment, and raises if the transfer that waits has been closed."""

    def __init__(self, claims: Sequence[FolderClaim] = (), pause: Callable[[], None] = lambda: None) -> None:
        self._claims = claims
        self.pause = pause

    def live(self) -> list[FolderClaim]:
        return [claim for claim in self._claims if not claim.ended]

    def wait_for_state(self, offer: Offer) -> None:
        """Wait for those that are closing state which this offer resumes or supersedes."""
        while any(
            claim.closing and (claim.offer.identity == offer.identity or claim.offer.label == offer.label)
            for claim in self.live()
        ):
            self.pause()

    def may_clash(self, names: frozenset[str]) -> bool:
        """Whether one of them may yet place something under these names."""
        return any(claim.names is None or not claim.names.isdisjoint(names) for claim in self.live())
