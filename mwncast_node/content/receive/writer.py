"""From pieces of content to verified files in place. Everything here may wait for the disk."""

import mmap
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from mwncast_node.content import disk
from mwncast_node.content.manifest import (
    DIGEST_BYTES,
    STATE_FOLDER,
    DamagedManifestError,
    Manifest,
    decode,
    file_count,
    shown,
)
from mwncast_node.content.receive.claims import EarlierClaims, FolderClaim
from mwncast_node.content.receive.destination import Destination, ExistingEntries
from mwncast_node.content.receive.journal import Location, ResumeJournal
from mwncast_node.content.receive.names import CannotHoldError, NameTrial, loosely
from mwncast_node.content.receive.space import Space
from mwncast_node.content.receive.spool import SEGMENT_BYTES, Spool
from mwncast_node.content.receive.staging import SINGLE_FILE, Staging
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol.wire.frames import Offer
from mwncast_node.ranges import RangeSet

MAX_TRIES = 4
"""How many wrong copies of one file, or of the manifest, end the transfer."""

# Trying a long manifest's names pauses after about this many seconds, so that waiting data can be spooled.
# A backlog in memory would make the source slow down.
_PREPARE_TIME = 0.02
_PREPARE_NAMES = 64

HeldCallback = Callable[[bool, int, int], None]
"""Reports that a range of the content is now held, or no longer held, other than through a write."""


class TransferWriter:
    """Writes one transfer into one folder.

    Offsets in `write` and `on_held` count from the start of the content. All others count from the start of
    the payload.
    """

    def __init__(
        self,
        out: Path,
        offer: Offer,
        overwrite: bool,
        on_held: HeldCallback,
        check_cancelled: Callable[[], None],
        claim: FolderClaim | None = None,
        earlier: EarlierClaims | None = None,
    ) -> None:
        self.placed = False
        self.left_alone = 0
        self._out, self._offer, self._on_held = out, offer, on_held
        self._check_cancelled = check_cancelled
        self._claim = claim or FolderClaim(offer, offer.payload)
        self._earlier = earlier or EarlierClaims()
        self._count = file_count(offer)
        self._tail = offer.manifest + offer.payload
        # The manifest, then the digests. A mapping takes memory only as they really arrive.
        self._metadata = mmap.mmap(-1, offer.size - offer.payload, flags=mmap.MAP_PRIVATE)
        self._metadata_held = RangeSet()
        self._preparing: Iterator[None] | None = None
        self._staging: Staging | None = None
        self._worth_keeping = True
        self._existing: ExistingEntries = {}
        self._in_place = RangeSet()
        self._unconfirmed: dict[int, bytes] = {}
        self._verified = 0
        self._tries: Counter[int | None] = Counter()
        self._flusher = disk.Flusher()
        self._space = Space(out, offer, self._earlier)
        self._earlier.wait_for_state(offer)
        self._space.before_write(0)
        self._destination = Destination(out, overwrite, check_cancelled)
        try:
            self.journal = ResumeJournal(out, offer)
        except BaseException:
            self._destination.close()
            raise
        self._spool = Spool(self.journal)
        try:
            self.journal.remove_superseded()
            self._check_space_roughly()
        except BaseException:
            self.close()
            raise

    @property
    def busy(self) -> bool:
        """Whether `work` has more to do without further writes."""
        if self._staging is None:
            return self._preparing is not None
        return bool(self._staging.has_hash_backlog or self.journal.spooled)

    @property
    def verified(self) -> bool:
        """Whether all that is left is to place the files, which `work` does once it is their turn."""
        return self._staging is not None and self._verified == self._count

    @property
    def hashed(self) -> int:
        return self._staging.hashed if self._staging else 0

    def files(self) -> dict[str, str]:
        if not (self.placed and self._staging):
            return {}
        return self._staging.manifest.named(self._metadata[self._offer.manifest :])

    def write(self, offset: int, data: bytes) -> None:
        view, stop, head = memoryview(data), offset + len(data), self._offer.manifest
        if offset < head:
            self._write_metadata(offset, view[: head - offset])
            if not (self._staging or self._preparing) and self._metadata_held.reach(0) >= head:
                self._open_manifest()
        low, high = max(offset, head), min(stop, self._tail)
        if low < high:
            self._write_payload(low - head, view[low - offset : high - offset])
        if stop > self._tail:
            low = max(offset, self._tail)
            self._write_metadata(low - self._offer.payload, view[low - offset :])
            for index in range((low - self._tail) // DIGEST_BYTES, -((self._tail - stop) // DIGEST_BYTES)):
                if self._staging and index in self._unconfirmed:
                    self._verify(self._staging, index, self._unconfirmed.pop(index))

    def work(self) -> None:
        """Journal the writes, do a bounded amount of pending work, and place the files once all verify."""
        self.journal.commit()
        self._flusher.start_if_due()
        self._prepare_some()
        self._claim.unwritten = max(self._offer.payload - self._in_place.total - self._stored, 0)
        if (staging := self._staging) is None:
            return
        if self.journal.spooled:
            self._spool.move_some(self._write_payload, self._mark_missing)
        staging.hash_backlog()
        finished, staging.finished = staging.finished, []
        for index, digest in finished:
            self._verify(staging, index, digest)
        self.journal.commit()
        if self.verified and not self._earlier.may_clash(self._claim.names or frozenset()):
            self._place(staging)

    def close(self) -> None:
        self._flusher.wait()
        self.journal.close(keep=self._worth_keeping and not self.placed)
        self._destination.close()

    @property
    def _stored(self) -> int:
        return self.journal.staged.total + self.journal.spooled.total

    def _place(self, staging: Staging) -> None:
        staging.mark_folders_dirty()
        self._flusher.finish()
        # The slow steps come first, so that the last look at the staged files is just before the renames.
        try:
            same = self._destination.identical(staging, self._existing)
        except InputError:
            # What is in the way may differ only because the staged copy was damaged.
            if self._refetch_damaged(staging):
                return
            raise
        if not self._refetch_damaged(staging):
            staging.check_name_counts()
            self._destination.place(staging, same)
            self.left_alone, self.placed = len(same), True

    def _refetch_damaged(self, staging: Staging) -> bool:
        damaged = staging.damaged(self._digest, self._check_cancelled)
        self._verified -= len(damaged)
        for index in damaged:
            self._refetch(staging, index)
        return bool(damaged)

    def _digest(self, index: int) -> bytes:
        at = self._offer.manifest + index * DIGEST_BYTES
        return self._metadata[at : at + DIGEST_BYTES]

    def _write_metadata(self, start: int, data: memoryview) -> None:
        self._metadata[start : start + len(data)] = data
        self._metadata_held.add(start, start + len(data))

    def _write_payload(self, start: int, data: memoryview) -> None:
        stop = start + len(data)
        self._space.before_write(len(data))
        if self._staging:
            # Staged bytes may have been hashed already, so they are never written twice.
            for gap in self._in_place.gaps(start, stop):
                for low, high in self.journal.staged.gaps(*gap):
                    self._staging.write(low, data[low - start : high - start])
        elif self._count == 1:
            disk.save((self.journal.fd, SINGLE_FILE), start, data)
            self._flusher.mark_dirty((self.journal.fd, SINGLE_FILE), len(data))
            self.journal.mark(Location.STAGED, start, stop)
        else:
            self._spool.write(start, data)

    def _open_manifest(self) -> None:
        head = self._offer.manifest
        try:
            manifest = decode(self._metadata[:head], self._offer)
        except DamagedManifestError:
            self._metadata_held.remove(0, head)
            self._on_held(False, 0, head)
            self._count_try(None, "the list of files")
            return
        roots = (entry.path for entry in manifest.entries if b"/" not in entry.path)
        self._claim.names = frozenset(map(loosely, roots))
        self._preparing = self._prepare(manifest)
        self._prepare_some()

    def _prepare_some(self) -> None:
        deadline = time.monotonic() + _PREPARE_TIME
        try:
            while self._preparing:
                if len(list(islice(self._preparing, _PREPARE_NAMES))) < _PREPARE_NAMES:
                    self._preparing = None
                elif time.monotonic() > deadline:
                    break
        except CannotHoldError:
            self._worth_keeping = False
            raise

    def _prepare(self, manifest: Manifest) -> Iterator[None]:
        """Make sure that the folder can take these files, and start to stage them."""
        head = self._offer.manifest
        staging = Staging(manifest, self.journal, self._flusher, self._destination.fd, self._mark_missing)
        self._existing = self._destination.check_paths(manifest)
        existing = {index for index in range(self._count) if self._may_keep_existing(staging, index)}
        for index in sorted(existing):
            self._in_place.add(*manifest.starts[index : index + 2])
        # Spooled data is on the disk twice for a while.
        may_spool = self._check_space(manifest, existing) > 2 * SEGMENT_BYTES
        for start, stop in self._in_place:
            self._on_held(True, head + start, head + stop)
        for _ in NameTrial(os.fsencode(self._out), self.journal.fd, staging).run():
            self._check_cancelled()
            if may_spool:
                yield
        staging.start(existing)
        self._staging = staging

    def _may_keep_existing(self, staging: Staging, index: int) -> bool:
        """Whether to check the file that is already in place, and not ask for its bytes."""
        file = staging.manifest.files[index]
        if file.path not in self._existing or self._existing[file.path].st_size != file.size:
            return False
        if not self._destination.overwrite:
            return True
        # With --overwrite the bytes are needed if the file differs, and a one-way link offers them only once,
        # so ask for them. The exception is a file that the journal lists but that is no longer staged:
        # an earlier run placed it and was then killed.
        start, stop = staging.manifest.starts[index : index + 2]
        return self.journal.staged.reach(start) >= stop > start and not disk.lstat_at(
            staging.staged_path(file)
        )

    def _verify(self, staging: Staging, index: int, digest: bytes | None) -> None:
        """Compare a file's digest with the source's, or set it aside until the source's has arrived."""
        at = self._offer.manifest + index * DIGEST_BYTES
        if digest is not None and self._metadata_held.reach(at) < at + DIGEST_BYTES:
            self._unconfirmed[index] = digest
            return
        if digest == self._digest(index):
            self._verified += 1
        elif index in staging.existing and not self._destination.overwrite:
            raise self._destination.conflict(staging.manifest.files[index])
        else:
            self._refetch(staging, index)

    def _refetch(self, staging: Staging, index: int) -> None:
        """Ask for a file again, and for its digest, since either may be the one that is wrong."""
        at = self._offer.manifest + index * DIGEST_BYTES
        file, (start, stop) = staging.manifest.files[index], staging.manifest.starts[index : index + 2]
        staging.existing.discard(index)
        self._in_place.remove(start, stop)
        staging.erase(index)
        self._mark_missing(start, stop)
        self._metadata_held.remove(at, at + DIGEST_BYTES)
        self._on_held(False, at + self._offer.payload, at + self._offer.payload + DIGEST_BYTES)
        self._count_try(index, shown(file.path))

    def _mark_missing(self, start: int, stop: int) -> None:
        for low, high in self._in_place.gaps(start, stop):
            self.journal.mark(Location.NOWHERE, low, high)
            self._on_held(False, self._offer.manifest + low, self._offer.manifest + high)

    def _count_try(self, what: int | None, name: str) -> None:
        self._tries[what] += 1
        if self._tries[what] >= MAX_TRIES:
            raise TransferError(f"{name} failed its SHA-256 check {MAX_TRIES} times")

    def _check_space_roughly(self) -> None:
        """Refuse what cannot fit, as far as that is known without the manifest."""
        needed = self._claim.unwritten = self._offer.payload - self._stored
        may_be_here = not self._destination.overwrite and set(os.listdir(self._out)) - {STATE_FOLDER}
        if not (may_be_here and self._space.could_ever_hold(needed)):
            self._space.require(needed)

    def _check_space(self, manifest: Manifest, existing: set[int]) -> float:
        """Returns how many bytes will be left free."""
        here = RangeSet(sorted((*self._in_place, *self.journal.staged, *self.journal.spooled)))
        needed = self._offer.payload - here.total
        if not self.journal.staged:
            block = self._space.block_size
            needed += sum(-file.size % block for at, file in enumerate(manifest.files) if at not in existing)
        return self._space.require(needed, names=0 if self.journal.staged else len(manifest.entries))
