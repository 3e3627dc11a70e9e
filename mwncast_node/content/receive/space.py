"""Room on the disk for a transfer, made if need be by removing what failed transfers left."""

import math
import os
from pathlib import Path

from mwncast_node.content.receive import journal
from mwncast_node.content.receive.claims import EarlierClaims
from mwncast_node.errors import TransferError
from mwncast_node.protocol.wire.frames import Offer
from mwncast_node.text import printable, si

# For the journal, folders, and the unused ends of blocks.
_SPARE_BYTES = 64 << 10
_SPARE_INODES = 8
# The most that is written between two looks at the free space.
_CHECK_BYTES = 1 << 20


class Space:
    def __init__(self, out: Path, offer: Offer, earlier: EarlierClaims) -> None:
        self._out = out
        self._identity = offer.identity
        self._earlier = earlier
        self._allowance = 0

    @property
    def block_size(self) -> int:
        return os.statvfs(self._out).f_frsize or 1

    def could_ever_hold(self, needed: int) -> bool:
        space = os.statvfs(self._out)
        return not space.f_blocks or needed <= space.f_blocks * space.f_frsize

    def require(self, needed: int, names: int = 0) -> float:
        """Find room for this many bytes beside what earlier transfers have yet to write, or raise.

        Nothing is removed unless that would be enough. If only the failure of an earlier transfer could
        make enough room, this waits for its outcome: its source may be gone already. Returns the bytes that
        will be left free.
        """
        while True:
            earlier = self._earlier.live()
            promised = sum(claim.unwritten for claim in earlier)
            space = os.statvfs(self._out)
            free = space.f_bavail * space.f_frsize
            if not (space.f_blocks and needed) or needed + promised <= free:
                break
            removable = sum(map(journal.disk_usage, self._leftovers()))
            if needed + promised <= free + removable and self._remove_oldest():
                continue
            in_use = sum(claim.offer.payload - claim.unwritten for claim in earlier)
            if not earlier or needed > free + removable + in_use:
                raise TransferError(
                    f"not enough free space in {printable(str(self._out))}: {si(needed, 'B')} needed, "
                    f"{si(max(free - promised, 0), 'B')} free"
                )
            while len(self._earlier.live()) == len(earlier):
                self._earlier.pause()
        self._make_room(0, names)
        return free - needed - promised if space.f_blocks else math.inf

    def before_write(self, length: int) -> None:
        """Other programs may have filled the disk since `require`, or data may have come before it."""
        if length >= self._allowance:
            self._allowance = min(self._make_room(length), _CHECK_BYTES)
        self._allowance -= length

    def _make_room(self, length: int, names: int = 0) -> int:
        """Remove leftovers, while there are any, until this can be written. Returns the bytes that can."""
        while True:
            space = os.statvfs(self._out)
            usable = (
                space.f_bavail * space.f_frsize - _SPARE_BYTES if space.f_blocks else _CHECK_BYTES + length
            )
            few_inodes = space.f_files and space.f_favail < names + _SPARE_INODES
            if not ((usable < length or few_inodes) and self._remove_oldest()):
                return usable

    def _leftovers(self) -> list[Path]:
        # An earlier transfer may not have locked its state yet.
        wanted = {self._identity, *(claim.offer.identity for claim in self._earlier.live())}
        return [path for path in journal.leftovers(self._out) if bytes.fromhex(path.name) not in wanted]

    def _remove_oldest(self) -> bool:
        return any(map(journal.remove_unless_locked, self._leftovers()))
