"""What the state machines need from the world, as interfaces that their driver hands in.

To the protocol, content is one run of bytes, addressed by offset. None of these methods may wait.
"""

from collections.abc import Callable
from typing import Protocol

from mwncast_node.protocol.wire.frames import Offer
from mwncast_node.ranges import RangeSet


class ContentReader(Protocol):
    """Files at the source."""

    offer: Offer

    def read(self, offset: int, length: int) -> bytes:
        """Return the bytes, or as many of them as are ready. Raises TransferError if a file changed."""


class ContentStore(Protocol):
    """Files at a receiver."""

    held: RangeSet
    """The bytes that need not be sent to this node. Shrinks when a digest shows some to be wrong."""
    resumed: int | None
    """Bytes that an earlier run had stored. None until that is known, and `held` says nothing till then."""

    @property
    def backlog(self) -> int:
        """Bytes accepted by `write` that still wait in memory."""

    def write(self, offset: int, data: bytes) -> None:
        """Take whichever of these bytes are inside the content and not yet held."""

    def poll(self) -> bool:
        """Whether everything is verified and in place. Raises MwncastError if it never will be."""

    def close(self) -> None:
        """Stop, keeping what a later run can resume from."""


class StreamSink(Protocol):
    """A live stream's way out of a receiver."""

    framed: bool
    """Each write becomes a datagram, so a pipe's bytes must come in small pieces."""

    @property
    def backlog(self) -> int:
        """Bytes accepted by `write` that the reader has yet to take. Raises TransferError if it left."""

    def write(self, data: bytes) -> None:
        """Pass on the next bytes of a pipe, or one datagram."""


OpenStore = Callable[[Offer], ContentStore]
