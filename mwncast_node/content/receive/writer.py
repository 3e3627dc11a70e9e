"""From pieces of content to verified files in place. Everything here may wait for the disk."""

import mmap
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from mwncast_node.content import disk
from mwncast_node.content.manifest import (
    DIGEST_BYTES,
    STATE_FOLDER,
    DamagedManifestError,
    decode,
    file_count,
    shown,
)
from mwncast_node.content.receive.destination import Destination, ExistingEntries
from mwncast_node.content.receive.journal import Location, ResumeJournal
from mwncast_node.content.receive.spool import Spool
from mwncast_node.content.receive.staging import SINGLE_FILE, Staging
from mwncast_node.errors import TransferError
from mwncast_node.protocol.wire.frames import Offer
from mwncast_node.ranges import RangeSet
from mwncast_node.text import printable, si

MAX_TRIES = 4
"""How many wrong copies of one file, or of the manifest, end the transfer."""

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
    ) -> None:
        self.placed = False
        self.left_alone = 0
        self._out, self._offer, self._on_held = out, offer, on_held
        self._count = file_count(offer)
        self._tail = offer.manifest + offer.payload
        # The manifest, then the digests. A mapping takes memory only as they really arrive.
        self._metadata = mmap.mmap(-1, offer.size - offer.payload, flags=mmap.MAP_PRIVATE)
        self._metadata_held = RangeSet()
        self._staging: Staging | None = None
        self._existing: ExistingEntries = {}
        self._in_place = RangeSet()
        self._unconfirmed: dict[int, bytes] = {}
        self._verified = 0
        self._tries: Counter[int | None] = Counter()
        self._flusher = disk.Flusher()
        self._destination = Destination(out, overwrite, check_cancelled)
        try:
            self.journal = ResumeJournal(out, offer)
        except BaseException:
            self._destination.close()
            raise
        self._spool = Spool(self.journal)
        try:
            self._check_space_roughly()
        except BaseException:
            self.close()
            raise

    @property
    def busy(self) -> bool:
        """Whether `work` has more to do without further writes."""
        return self._staging is not None and bool(self._staging.has_hash_backlog or self.journal.spooled)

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
            if self._staging is None and self._metadata_held.reach(0) >= head:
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
        if (staging := self._staging) is None:
            return
        if self.journal.spooled:
            self._spool.move_some(self._write_payload, self._mark_missing)
        staging.hash_backlog()
        finished, staging.finished = staging.finished, []
        for index, digest in finished:
            self._verify(staging, index, digest)
        self.journal.commit()
        if self._verified == self._count:
            staging.check_name_counts()
            self._flusher.finish()
            self.left_alone = self._destination.place(staging, self._existing)
            self.placed = True

    def close(self) -> None:
        self._flusher.wait()
        self.journal.close(keep=not self.placed)
        self._destination.close()

    def _write_metadata(self, start: int, data: memoryview) -> None:
        self._metadata[start : start + len(data)] = data
        self._metadata_held.add(start, start + len(data))

    def _write_payload(self, start: int, data: memoryview) -> None:
        stop = start + len(data)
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
        staging = Staging(manifest, self.journal, self._flusher, self._destination.fd)
        self._existing = self._destination.check_paths(manifest)
        existing = {index for index in range(self._count) if self._may_keep_existing(staging, index)}
        for index in sorted(existing):
            self._in_place.add(*manifest.starts[index : index + 2])
        staging.start(existing)
        self._check_space(staging)
        for start, stop in self._in_place:
            self._on_held(True, head + start, head + stop)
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
        if digest == self._metadata[at : at + DIGEST_BYTES]:
            self._verified += 1
            return
        file, (start, stop) = staging.manifest.files[index], staging.manifest.starts[index : index + 2]
        if index in staging.existing and not self._destination.overwrite:
            raise self._destination.conflict(file)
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
        space = os.statvfs(self._destination.fd)
        needed = self._offer.payload - self.journal.staged.total - self.journal.spooled.total
        if not space.f_blocks or needed <= space.f_bavail * space.f_frsize:
            return
        # It may still fit if superseded state is removed, or if some files turn out to be here already.
        may_fit = any(self.journal.superseded()) or (
            not self._destination.overwrite and any(name != STATE_FOLDER for name in os.listdir(self._out))
        )
        if not may_fit or needed > space.f_blocks * space.f_frsize:
            raise self._no_space(needed, space)

    def _check_space(self, staging: Staging) -> None:
        space = os.statvfs(self._destination.fd)
        needed = self._offer.payload - self._in_place.total - self.journal.staged.total
        needed -= sum(high - low for span in self.journal.spooled for low, high in self._in_place.gaps(*span))
        if not self.journal.staged:
            files = (
                file for index, file in enumerate(staging.manifest.files) if index not in staging.existing
            )
            needed += sum(-file.size % (space.f_frsize or 1) for file in files)
        if space.f_blocks and needed > space.f_bavail * space.f_frsize:
            raise self._no_space(needed, space)

    def _no_space(self, needed: int, space: os.statvfs_result) -> TransferError:
        free = si(space.f_bavail * space.f_frsize, "B")
        return TransferError(
            f"not enough free space in {printable(str(self._out))}: {si(needed, 'B')} needed, {free} free"
        )
