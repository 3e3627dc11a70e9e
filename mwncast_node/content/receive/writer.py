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
from mwncast_node.content.receive.destination import Destination, Found
from mwncast_node.content.receive.journal import ResumeJournal, Where
from mwncast_node.content.receive.spool import Spool
from mwncast_node.content.receive.staging import LONE_FILE, Staging
from mwncast_node.errors import TransferError
from mwncast_node.protocol.storage import Offer
from mwncast_node.ranges import RangeSet
from mwncast_node.text import printable, si

MAX_TRIES = 4
"""How many wrong copies of one file, or of the manifest, end the transfer."""

Tell = Callable[[bool, int, int], None]
"""Says that a range of the content is now held, or no longer held, for a reason other than a write."""


class TransferWriter:
    """One transfer into one folder. Offsets are the content's in `write` and `tell`, else the payload's."""

    def __init__(
        self, out: Path, offer: Offer, overwrite: bool, tell: Tell, pause: Callable[[], None]
    ) -> None:
        self.placed = False
        self.left_alone = 0
        self._out, self._offer, self._tell = out, offer, tell
        self._count = file_count(offer)
        self._tail = offer.manifest + offer.payload
        # The manifest, then the digests. A mapping takes memory only as they really arrive.
        self._notes = mmap.mmap(-1, offer.size - offer.payload, flags=mmap.MAP_PRIVATE)
        self._noted = RangeSet()
        self._staging: Staging | None = None
        self._found: Found = {}
        self._standing = RangeSet()
        self._unconfirmed: dict[int, bytes] = {}
        self._verified = 0
        self._tries: Counter[int | None] = Counter()
        self._flusher = disk.Flusher()
        self._landing = Destination(out, overwrite, pause)
        try:
            self.partial = ResumeJournal(out, offer)
        except BaseException:
            self._landing.close()
            raise
        self._spool = Spool(self.partial)
        try:
            self._check_space_roughly()
        except BaseException:
            self.close()
            raise

    @property
    def busy(self) -> bool:
        """Whether `work` has more to do without further writes."""
        return self._staging is not None and bool(self._staging.behind or self.partial.early)

    @property
    def hashed(self) -> int:
        return self._staging.hashed if self._staging else 0

    def files(self) -> dict[str, str]:
        if not (self.placed and self._staging):
            return {}
        return self._staging.manifest.named(self._notes[self._offer.manifest :])

    def write(self, offset: int, data: bytes) -> None:
        view, stop, head = memoryview(data), offset + len(data), self._offer.manifest
        if offset < head:
            self._note(offset, view[: head - offset])
            if self._staging is None and self._noted.reach(0) >= head:
                self._open_manifest()
        low, high = max(offset, head), min(stop, self._tail)
        if low < high:
            self._write_payload(low - head, view[low - offset : high - offset])
        if stop > self._tail:
            low = max(offset, self._tail)
            self._note(low - self._offer.payload, view[low - offset :])
            for index in range((low - self._tail) // DIGEST_BYTES, -((self._tail - stop) // DIGEST_BYTES)):
                if self._staging and index in self._unconfirmed:
                    self._judge(self._staging, index, self._unconfirmed.pop(index))

    def work(self) -> None:
        """Journal the writes, do a bounded share of what is outstanding, and place the files once all is."""
        self.partial.commit()
        self._flusher.nudge()
        if (staging := self._staging) is None:
            return
        if self.partial.early:
            self._spool.move_some(self._write_payload, self._lose)
        staging.catch_up()
        finished, staging.finished = staging.finished, []
        for index, digest in finished:
            self._judge(staging, index, digest)
        self.partial.commit()
        if self._verified == self._count:
            staging.audit()
            self._flusher.finish()
            self.left_alone = self._landing.place(staging, self._found)
            self.placed = True

    def close(self) -> None:
        self._flusher.wait()
        self.partial.close(keep=not self.placed)
        self._landing.close()

    def _note(self, start: int, data: memoryview) -> None:
        self._notes[start : start + len(data)] = data
        self._noted.add(start, start + len(data))

    def _write_payload(self, start: int, data: memoryview) -> None:
        stop = start + len(data)
        if self._staging:
            # Staged bytes may have been hashed already, so they are never written twice.
            for gap in self._standing.gaps(start, stop):
                for low, high in self.partial.staged.gaps(*gap):
                    self._staging.write(low, data[low - start : high - start])
        elif self._count == 1:
            disk.save((self.partial.fd, LONE_FILE), start, data)
            self._flusher.note((self.partial.fd, LONE_FILE), len(data))
            self.partial.mark(Where.STAGED, start, stop)
        else:
            self._spool.write(start, data)

    def _open_manifest(self) -> None:
        head = self._offer.manifest
        try:
            manifest = decode(self._notes[:head], self._offer)
        except DamagedManifestError:
            self._noted.remove(0, head)
            self._tell(False, 0, head)
            self._count_try(None, "the list of files")
            return
        staging = Staging(manifest, self.partial, self._flusher, self._landing.fd)
        self._found = self._landing.survey(manifest)
        existing = {index for index in range(self._count) if self._may_stand(staging, index)}
        for index in sorted(existing):
            self._standing.add(*manifest.starts[index : index + 2])
        staging.start(existing)
        self._check_space(staging)
        for start, stop in self._standing:
            self._tell(True, head + start, head + stop)
        self._staging = staging

    def _may_stand(self, staging: Staging, index: int) -> bool:
        """Whether to check the file that is already in place, and not ask for its bytes."""
        file = staging.manifest.files[index]
        if file.path not in self._found or self._found[file.path].st_size != file.size:
            return False
        if not self._landing.overwrite:
            return True
        # It will be needed if it differs, and a one-way link offers it only once. But a file that the
        # journal lists and that is staged no longer was placed by a run that was killed just afterwards.
        start, stop = staging.manifest.starts[index : index + 2]
        return self.partial.staged.reach(start) >= stop > start and not disk.look(staging.spot(file))

    def _judge(self, staging: Staging, index: int, digest: bytes | None) -> None:
        """Hold a file's digest against the source's, if that has arrived."""
        at = self._offer.manifest + index * DIGEST_BYTES
        if digest is not None and self._noted.reach(at) < at + DIGEST_BYTES:
            self._unconfirmed[index] = digest
            return
        if digest == self._notes[at : at + DIGEST_BYTES]:
            self._verified += 1
            return
        file, (start, stop) = staging.manifest.files[index], staging.manifest.starts[index : index + 2]
        if index in staging.existing and not self._landing.overwrite:
            raise self._landing.conflict(file)
        staging.existing.discard(index)
        self._standing.remove(start, stop)
        staging.erase(index)
        self._lose(start, stop)
        self._noted.remove(at, at + DIGEST_BYTES)
        self._tell(False, at + self._offer.payload, at + self._offer.payload + DIGEST_BYTES)
        self._count_try(index, shown(file.path))

    def _lose(self, start: int, stop: int) -> None:
        for low, high in self._standing.gaps(start, stop):
            self.partial.mark(Where.NOWHERE, low, high)
            self._tell(False, self._offer.manifest + low, self._offer.manifest + high)

    def _count_try(self, what: int | None, name: str) -> None:
        self._tries[what] += 1
        if self._tries[what] >= MAX_TRIES:
            raise TransferError(f"{name} failed its SHA-256 check {MAX_TRIES} times")

    def _check_space_roughly(self) -> None:
        """Refuse what cannot fit, as far as that is known without the manifest."""
        space = os.statvfs(self._landing.fd)
        needed = self._offer.payload - self.partial.staged.total - self.partial.early.total
        if not space.f_blocks or needed <= space.f_bavail * space.f_frsize:
            return
        # Room may yet come from superseded state, or from files that turn out to be here already.
        hope = any(self.partial.superseded()) or (
            not self._landing.overwrite and any(name != STATE_FOLDER for name in os.listdir(self._out))
        )
        if not hope or needed > space.f_blocks * space.f_frsize:
            raise self._no_room(needed, space)

    def _check_space(self, staging: Staging) -> None:
        space = os.statvfs(self._landing.fd)
        needed = self._offer.payload - self._standing.total - self.partial.staged.total
        needed -= sum(high - low for span in self.partial.early for low, high in self._standing.gaps(*span))
        if not self.partial.staged:
            files = (
                file for index, file in enumerate(staging.manifest.files) if index not in staging.existing
            )
            needed += sum(-file.size % (space.f_frsize or 1) for file in files)
        if space.f_blocks and needed > space.f_bavail * space.f_frsize:
            raise self._no_room(needed, space)

    def _no_room(self, needed: int, space: os.statvfs_result) -> TransferError:
        free = si(space.f_bavail * space.f_frsize, "B")
        return TransferError(
            f"not enough free space in {printable(str(self._out))}: {si(needed, 'B')} needed, {free} free"
        )
