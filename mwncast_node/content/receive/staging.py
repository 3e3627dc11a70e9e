"""Received files under hidden names: written as their bytes arrive, and hashed once.

Bytes that come in order are hashed in memory, so the digest says nothing of what another program does to the
staged file. Its fingerprint is therefore taken after each write, and compared before the next and before it
is placed. A file whose fingerprint cannot vouch for it is read back then.
"""

import hashlib
import os
import stat
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator

from mwncast_node.content import disk
from mwncast_node.content.manifest import Entry, Manifest, Type, shown
from mwncast_node.content.receive.journal import Location, ResumeJournal
from mwncast_node.errors import TransferError

SINGLE_FILE = b"data"
"""Where the file of a one-file transfer is staged, which is known without the manifest."""

# Files are read back in steps of this many bytes, so that new data never waits long. Opening a file counts as
# _FILE_COST bytes.
_READ_STEP = 2 << 20
_FILE_COST = 8 << 10


class Staging:
    """Folders are staged whole, under their real inner names, so that one rename can place them.

    `on_lost` is told of each range of the payload that was staged and has since been cut off its file.
    """

    def __init__(
        self,
        manifest: Manifest,
        journal: ResumeJournal,
        flusher: disk.Flusher,
        out: int,
        on_lost: Callable[[int, int], None],
    ) -> None:
        self.manifest = manifest
        self.single_file = len(manifest.files) == 1
        self.existing: set[int] = set()
        """Files that already exist under `out`. They are hashed in place, and not staged."""
        self.finished: list[tuple[int, bytes | None]] = []
        """Files newly hashed, each with its digest or None if bytes were missing. The caller empties it."""
        self.hashed = 0
        self._journal = journal
        self._flusher = flusher
        self._out = out
        self._on_lost = on_lost
        roots = (entry.path for entry in manifest.entries if b"/" not in entry.path)
        self._roots = {root: b"%d" % number for number, root in enumerate(roots)}
        self._hashes: dict[int, tuple[hashlib._Hash, int]] = {}
        self._hash_backlog: OrderedDict[int, None] = OrderedDict()
        self._fingerprints: dict[int, disk.Fingerprint] = {}
        self._suspect: set[int] = set()

    @property
    def has_hash_backlog(self) -> bool:
        """Whether `hash_backlog` has anything to do."""
        return bool(self._hash_backlog)

    def staged_path(self, entry: Entry) -> disk.PathAt:
        if self.single_file:
            return self._journal.fd, SINGLE_FILE
        root, slash, rest = entry.path.partition(b"/")
        return self._journal.fd, self._roots[root] + slash + rest

    def start(self, existing: set[int]) -> None:
        """Line up for hashing whatever is on the disk already. The folders must have been made."""
        self.existing = existing
        resumed = bool(self._journal.staged)
        for index, file in enumerate(self.manifest.files):
            if index in existing:
                self.erase(index)
            elif resumed:
                self._resume(index)
            if index in existing or not file.size or (resumed and self._staged_from_start(index)):
                self._hash_backlog[index] = None

    def write(self, start: int, data: memoryview) -> None:
        """Stage payload that is not staged yet."""
        at = 0
        for index, offset, length in self.manifest.pieces(start, start + len(data)):
            if not self._save(index, offset, data[at : at + length]):
                self._hash_backlog[index] = None
            at += length
        self._journal.mark(Location.STAGED, start, start + len(data))

    def hash_backlog(self) -> None:
        """Read back and hash some of what came out of order, or in an earlier run."""
        budget = _READ_STEP
        while self._hash_backlog and budget > 0:
            index = next(iter(self._hash_backlog))
            file, existing = self.manifest.files[index], index in self.existing
            offset = self._hashes[index][1] if index in self._hashes else 0
            ready = (file.size if existing else self._staged_from_start(index)) - offset
            length = min(ready, _READ_STEP)
            budget -= length + _FILE_COST
            if length == ready:
                del self._hash_backlog[index]
            if file.size and not length:
                continue
            data = disk.load((self._out, file.path) if existing else self.staged_path(file), offset, length)
            if len(data) < length:
                self._forget(index)
                self.finished.append((index, None))
            elif digest := self._hash(index, offset, data):
                if existing:
                    self.finished.append((index, digest))
                else:
                    self._save(index, file.size, b"", digest)

    def erase(self, index: int) -> None:
        """Throw away whatever is staged of a file."""
        start, stop = self.manifest.starts[index : index + 2]
        if self._journal.staged.within(start, stop):
            self._journal.mark(Location.NOWHERE, start, stop)
        disk.remove_tree(self.staged_path(self.manifest.files[index]))
        self._forget(index)
        self._fingerprints.pop(index, None)
        self._suspect.discard(index)
        if start == stop:
            self._hash_backlog[index] = None

    def damaged(self, digest_of: Callable[[int], bytes], check_cancelled: Callable[[], None]) -> list[int]:
        """The staged files that are no longer what was verified."""
        doubtful = sorted(self._suspect.union(self._changed()))
        wrong = [index for index in doubtful if self._read_back(index, check_cancelled) != digest_of(index)]
        self._suspect.clear()
        # Reading back takes time, in which any of the files may have changed.
        return sorted({*wrong, *self._changed()}) if doubtful else []

    def mark_folders_dirty(self) -> None:
        """A file that was synced can still be lost in a power cut, if the folder that lists it was not."""
        if not self.single_file:
            for folder in self.manifest.folders:
                self._flusher.mark_dirty(self.staged_path(folder))

    def check_name_counts(self) -> None:
        """Make sure that each staged folder holds as many names as were put in it."""
        if self.single_file:
            return
        files = (file for index, file in enumerate(self.manifest.files) if index not in self.existing)
        counts = Counter(entry.path.rpartition(b"/")[0] for entry in (*files, *self.manifest.folders))
        for folder in self.manifest.folders:
            found = len(disk.list_at(self.staged_path(folder)))
            if found != counts[folder.path]:
                raise TransferError(
                    f"{shown(folder.path)} should hold {counts[folder.path]} names and holds {found}: "
                    "another program has changed the partial transfer"
                )

    def _resume(self, index: int) -> None:
        path = self.staged_path(self.manifest.files[index])
        status = disk.lstat_at(path)
        if status and stat.S_ISREG(status.st_mode):
            self._fingerprints[index] = disk.fingerprint(status)
            self._lose_from(index, status.st_size)
        else:
            disk.remove_tree(path)
            self._lose_from(index, 0)

    def _lose_from(self, index: int, size: int) -> None:
        """Give up what the journal lists past the end of a staged file."""
        start, stop = self.manifest.starts[index : index + 2]
        for lost in self._journal.staged.within(start + size, stop):
            self._hashes.pop(index, None)
            self._on_lost(*lost)

    def _changed(self) -> Iterator[int]:
        for index, before in self._fingerprints.items():
            status = disk.lstat_at(self.staged_path(self.manifest.files[index]))
            if status is None or disk.fingerprint(status) != before:
                yield index

    def _read_back(self, index: int, check_cancelled: Callable[[], None]) -> bytes | None:
        """The digest of a staged file as it is now, or None if it is not even a file of the right size."""
        file = self.manifest.files[index]
        path = self.staged_path(file)
        status = disk.lstat_at(path)
        if not (status and stat.S_ISREG(status.st_mode) and status.st_size == file.size):
            return None
        hasher, fd = hashlib.sha256(), disk.open_at(path, os.O_RDONLY)
        try:
            if disk.fingerprint(status) != self._fingerprints[index]:
                _set_attributes(fd, file)
            self._fingerprints[index] = disk.fingerprint(os.fstat(fd))
            for offset in range(0, file.size, _READ_STEP):
                check_cancelled()
                hasher.update(disk.read_at(fd, offset, min(_READ_STEP, file.size - offset)))
        finally:
            os.close(fd)
        return hasher.digest()

    def _forget(self, index: int) -> None:
        self._hashes.pop(index, None)
        self._hash_backlog.pop(index, None)

    def _staged_from_start(self, index: int) -> int:
        start, stop = self.manifest.starts[index : index + 2]
        return min(self._journal.staged.reach(start), stop) - start

    def _hash(self, index: int, offset: int, data: bytes | memoryview) -> bytes | None:
        """Hash the bytes if they are the file's next ones. Returns the digest if they are its last."""
        hasher, reached = self._hashes.get(index) or (hashlib.sha256(), 0)
        if offset != reached:
            return None
        hasher.update(data)
        self.hashed += len(data)
        if offset + len(data) < self.manifest.files[index].size:
            self._hashes[index] = hasher, offset + len(data)
            return None
        self._forget(index)
        return hasher.digest()

    def _save(self, index: int, offset: int, data: bytes | memoryview, digest: bytes | None = None) -> bool:
        """Write to a staged file, and say whether it is now complete. If so it gets its mode and time.

        `digest` is that of a file which was completed by reading it back.
        """
        file = self.manifest.files[index]
        staged, whole = self.staged_path(file), len(data) == file.size
        try:
            fd = disk.open_at(staged, os.O_WRONLY | os.O_CREAT)
            try:
                # Nothing slow may come between the two looks, since a change there passes for our own.
                before = None if whole else os.fstat(fd)
                disk.write_at(fd, offset, data)
                if before:
                    self._compare(index, before, os.fstat(fd), offset + len(data) if data else 0)
                if digest := digest or self._hash(index, offset, data):
                    self._complete(index, fd, whole)
                    self.finished.append((index, digest))
            finally:
                os.close(fd)
        except OSError as error:
            error.filename = file.path
            raise
        self._flusher.mark_dirty(staged, len(data))
        return digest is not None

    def _compare(self, index: int, before: os.stat_result, after: os.stat_result, written_to: int) -> None:
        """Look for another program's changes since the previous write, and during this one."""
        expected = self._fingerprints.get(index)
        if (expected and disk.fingerprint(before) != expected) or after.st_size != max(
            before.st_size, written_to
        ):
            self._suspect.add(index)
            if written_to:
                self._lose_from(index, before.st_size)
        self._fingerprints[index] = disk.fingerprint(after)

    def _complete(self, index: int, fd: int, whole: bool) -> None:
        file = self.manifest.files[index]
        # A hole is what a write leaves in a file that was truncated just before it.
        if not whole and (
            disk.fingerprint(os.fstat(fd)) != self._fingerprints[index] or disk.has_holes(fd, file.size)
        ):
            self._suspect.add(index)
        _set_attributes(fd, file)
        status = os.fstat(fd)
        if status.st_size != file.size or disk.has_coarse_times(status):
            self._suspect.add(index)
        if status.st_size > file.size:
            # Damaged state may leave bytes past the file's end, which the digest does not cover.
            os.ftruncate(fd, file.size)
        self._fingerprints[index] = disk.fingerprint(status)


def _set_attributes(fd: int, file: Entry) -> None:
    # FAT and some network file systems refuse these; the bytes still matter more.
    try:
        os.utime(fd, ns=(file.mtime_ns, file.mtime_ns))
        if file.type == Type.EXECUTABLE:
            mode = os.fstat(fd).st_mode & 0o777
            os.fchmod(fd, mode | (mode & 0o444) >> 2)
    except PermissionError:
        pass
