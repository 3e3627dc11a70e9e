"""Received files under hidden names: written as their bytes arrive, and hashed once."""

import hashlib
import os
from collections import Counter, OrderedDict
from contextlib import suppress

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
    """Folders are staged whole, under their real inner names, so that one rename can place them."""

    def __init__(self, manifest: Manifest, journal: ResumeJournal, flusher: disk.Flusher, out: int) -> None:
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
        roots = (entry.path for entry in manifest.entries if b"/" not in entry.path)
        self._roots = {root: b"%d" % number for number, root in enumerate(roots)}
        self._hashes: dict[int, tuple[hashlib._Hash, int]] = {}
        self._hash_backlog: OrderedDict[int, None] = OrderedDict()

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
        """Make the folders, and line up for hashing whatever is on the disk already."""
        self.existing = existing
        resumed = bool(self._journal.staged)
        if not self.single_file:
            for folder in self.manifest.folders:
                with suppress(FileExistsError):
                    os.mkdir(self.staged_path(folder)[1], dir_fd=self._journal.fd)
        for index, file in enumerate(self.manifest.files):
            if index in existing:
                self.erase(index)
            if index in existing or not file.size or (resumed and self._staged_from_start(index)):
                self._hash_backlog[index] = None

    def write(self, start: int, data: memoryview) -> None:
        """Stage payload that is not staged yet."""
        at = 0
        for index, offset, length in self.manifest.pieces(start, start + len(data)):
            piece = data[at : at + length]
            at += length
            if (
                offset
                and index in self._hashes
                and not disk.lstat_at(self.staged_path(self.manifest.files[index]))
            ):
                # Something has removed the staged file, so the running hash no longer describes it.
                self._forget(index)
            digest = self._hash(index, offset, piece)
            self._save(index, offset, piece, digest)
            if digest is None:
                self._hash_backlog[index] = None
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
                    self._save(index, 0, b"", digest)

    def erase(self, index: int) -> None:
        """Throw away whatever is staged of a file."""
        start, stop = self.manifest.starts[index : index + 2]
        if self._journal.staged.within(start, stop):
            self._journal.mark(Location.NOWHERE, start, stop)
        disk.discard(self.staged_path(self.manifest.files[index]))
        self._forget(index)
        if start == stop:
            self._hash_backlog[index] = None

    def check_name_counts(self) -> None:
        """Make sure that each staged folder holds as many names as were put in it."""
        if self.single_file:
            return
        files = (file for index, file in enumerate(self.manifest.files) if index not in self.existing)
        counts = Counter(entry.path.rpartition(b"/")[0] for entry in (*files, *self.manifest.folders))
        for folder in self.manifest.folders:
            fd = disk.open_at(self.staged_path(folder), os.O_RDONLY | os.O_DIRECTORY)
            try:
                found = len(os.listdir(fd))
            finally:
                os.close(fd)
            if found != counts[folder.path]:
                raise TransferError(
                    f"{shown(folder.path)} should hold {counts[folder.path]} names and holds {found}: this "
                    "file system takes two of them for one, or the partial transfer was tampered with"
                )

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

    def _save(self, index: int, offset: int, data: bytes | memoryview, digest: bytes | None) -> None:
        """Write to a staged file. With a digest it is complete, and gets its mode and time as well."""
        file = self.manifest.files[index]
        staged = self.staged_path(file)
        try:
            whole = len(data) == file.size
            fd = disk.open_at(staged, os.O_WRONLY | os.O_CREAT | (os.O_TRUNC if whole else 0))
            try:
                disk.write_at(fd, offset, data)
                if digest:
                    # Damaged resume state may leave bytes past the file's end, which the digest does not
                    # cover.
                    if not whole and os.fstat(fd).st_size > file.size:
                        os.ftruncate(fd, file.size)
                    _set_attributes(fd, file)
                    self.finished.append((index, digest))
            finally:
                os.close(fd)
        except OSError as error:
            error.filename = file.path
            raise
        self._flusher.mark_dirty(staged, len(data))


def _set_attributes(fd: int, file: Entry) -> None:
    # FAT and some network file systems refuse these; the bytes still matter more.
    try:
        os.utime(fd, ns=(file.mtime_ns, file.mtime_ns))
        if file.type == Type.EXECUTABLE:
            mode = os.fstat(fd).st_mode & 0o777
            os.fchmod(fd, mode | (mode & 0o444) >> 2)
    except PermissionError:
        pass
