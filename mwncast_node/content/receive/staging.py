"""Received files under hidden names, written as their bytes arrive.

Bytes that come in order are hashed in memory, so a digest says nothing of what another program does to the
staged file. Its fingerprint is therefore taken after each write, and compared before the next and before it
is placed. A file whose fingerprint cannot vouch for it is read back then.
"""

import os
import stat
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress

from mwncast_node.content import batches, disk
from mwncast_node.content.attributes import OPEN, Attributes
from mwncast_node.content.chunks import ChunkTable
from mwncast_node.content.manifest import Entry, Manifest, Type, shown
from mwncast_node.content.receive.hashing import read_digests
from mwncast_node.content.receive.journal import Location, ResumeJournal
from mwncast_node.errors import TransferError
from mwncast_node.ranges import RangeSet

SINGLE_FILE = b"data"
"""Where the file of a one-file transfer is staged, which is known without the manifest."""
_USUAL_MODES = {Type.FILE: 0o666, Type.EXECUTABLE: 0o777}
_OWN = stat.S_IRUSR | stat.S_IWUSR


def staged_name(manifest: Manifest, entry: Entry) -> bytes:
    if len(manifest.files) == 1:
        return SINGLE_FILE
    root, slash, rest = entry.path.partition(b"/")
    return b"%d%s%s" % (manifest.roots[root], slash, rest)


class Staging:
    """Folders are staged whole, under their real inner names, so that one rename can place them.

    `on_lost` is told of each range of the payload that was staged and has since been cut off its file.
    """

    def __init__(
        self,
        chunks: ChunkTable,
        attributes: Attributes,
        journal: ResumeJournal,
        flusher: disk.Flusher,
        on_lost: Callable[[int, int], None],
    ) -> None:
        self.manifest = manifest = chunks.manifest
        self.attributes = attributes
        self.single_file = len(manifest.files) == 1
        self.state = journal.fd
        self._names = [staged_name(manifest, file) for file in manifest.files]
        self._chunks = chunks
        self._journal = journal
        self._flusher = flusher
        self._on_lost = on_lost
        self._fingerprints: dict[int, disk.Fingerprint] = {}
        self._finished: set[int] = set()
        self._suspect: set[int] = set()
        self._zeros = RangeSet()

    def staged_path(self, entry: Entry) -> disk.PathAt:
        return self.state, staged_name(self.manifest, entry)

    def resume(self, index: int) -> None:
        """Take over what an earlier run staged of a file."""
        path = self.staged_path(self.manifest.files[index])
        status = disk.lstat_at(path)
        if status and stat.S_ISREG(status.st_mode):
            if status.st_mode & _OWN != _OWN:
                os.chmod(path[1], _OWN, dir_fd=path[0])
            self._fingerprints[index] = disk.fingerprint(status)
            self._lose_from(index, status.st_size)
        else:
            disk.remove_tree(path)
            self._lose_from(index, 0)

    def write(self, index: int, offset: int, data: memoryview) -> None:
        """The caller marks the journal."""
        file = self.manifest.files[index]
        with self._opened(file, len(data)) as fd:
            if len(data) == file.size:
                disk.write_at(fd, 0, data)
                self._complete(index, fd)
                return
            # Nothing slow may come between the two looks, since a change there passes for our own.
            before = os.fstat(fd)
            disk.write_at(fd, offset, data)
            self._compare(index, before, os.fstat(fd), offset + len(data))

    def write_whole(self, files: Sequence[int], data: memoryview) -> None:
        """As `write`, for files whose bytes lie end to end."""
        entries, archive = [self.manifest.files[index] for index in files], self.manifest.archive
        names, modes = [self._names[index] for index in files], self.attributes.modes
        rows = (
            (
                name,
                size,
                mtime_ns,
                modes.get(path, OPEN) | _OWN if archive else modes.get(path, OPEN) & _USUAL_MODES[kind],
            )
            for name, (path, kind, size, mtime_ns) in zip(names, entries, strict=True)
        )
        made = batches.write_files(self.state, rows, data, archive)
        self._fingerprints.update(zip(files, made, strict=False))
        self._finished.update(files[: len(made)])
        self._suspect.update(
            index for index, each in zip(files, made, strict=False) if disk.has_coarse_times(each)
        )
        at = sum(each[0] for each in made)
        self._flusher.mark_dirty([(self.state, name) for name in names[: len(made)]], at)
        for index, file in zip(files[len(made) :], entries[len(made) :], strict=True):
            self.write(index, 0, data[at : at + file.size])
            at += file.size

    def write_zeros(self, index: int, offset: int, length: int) -> None:
        """Leave a hole, or make one where something else was written."""
        start, stop = self.manifest.starts[index] + offset, offset + length
        with self._opened(self.manifest.files[index], 0) as fd:
            before = os.fstat(fd)
            if not disk.is_hole(fd, offset, length):
                disk.write_zeros(fd, offset, min(stop, before.st_size))
            if before.st_size < stop:
                os.ftruncate(fd, stop)
            self._compare(index, before, os.fstat(fd), stop)
        self._zeros.add(start, start + length)
        self._journal.mark(Location.STAGED, start, start + length)

    def load(self, index: int, offset: int, length: int) -> bytes:
        return disk.load(self.staged_path(self.manifest.files[index]), offset, length)

    def finish(self, index: int) -> None:
        """Give a verified file its mode and time, unless it has them."""
        if index in self._finished:
            return
        file, start = self.manifest.files[index], self.manifest.starts[index]
        with self._opened(file, 0) as fd:
            changed = file.size and disk.fingerprint(os.fstat(fd)) != self._fingerprints.get(index)
            # A hole is also what a write leaves in a file that was truncated just before it.
            if changed or any(self._zeros.gaps(start + a, start + b) for a, b in disk.holes(fd, file.size)):
                self._suspect.add(index)
            self._complete(index, fd)

    def erase(self, index: int) -> None:
        """Throw away whatever is staged of a file."""
        start, stop = self.manifest.starts[index : index + 2]
        if self._journal.staged.within(start, stop):
            self._journal.mark(Location.NOWHERE, start, stop)
        disk.remove_tree(self.staged_path(self.manifest.files[index]))
        self._zeros.remove(start, stop)
        self.release(index)

    def release(self, index: int) -> None:
        """The file is no longer staged."""
        self._fingerprints.pop(index, None)
        self._finished.discard(index)
        self._suspect.discard(index)

    def damaged(
        self,
        files: Collection[int],
        digest_of: Callable[[int], bytes | None],
        check_cancelled: Callable[[], None],
    ) -> list[int]:
        """The chunks of these verified files that are no longer what was verified."""
        doubtful = sorted(self._suspect.intersection(files).union(self._changed(files)))
        wrong = {chunk for index in doubtful for chunk in self._read_back(index, digest_of, check_cancelled)}
        self._suspect.difference_update(doubtful)
        # Reading back takes time, in which any of the files may have changed.
        for index in list(self._changed(files)) if doubtful else ():
            self.erase(index)
            wrong.update(self._chunks.of_file(index))
        return sorted(wrong)

    def settle_modes(self, files: Collection[int]) -> None:
        """Take away the rights that were needed only for staging."""
        for index in files if self.manifest.archive else ():
            file = self.manifest.files[index]
            if (mode := self.attributes.mode(file.path)) & _OWN != _OWN:
                with suppress(PermissionError):
                    os.chmod(self.staged_path(file)[1], mode, dir_fd=self.state)

    def prepare_folders(self) -> None:
        """A file that was synced can still be lost in a power cut, if the folder that lists it was not."""
        for folder in () if self.single_file else self.manifest.folders:
            path = self.staged_path(folder)
            self._flusher.mark_dirty([path])
            if (mode := self.attributes.mode(folder.path)) != OPEN:
                with suppress(PermissionError):
                    now = stat.S_IMODE(os.lstat(path[1], dir_fd=path[0]).st_mode)
                    os.chmod(path[1], now & (mode | ~0o077), dir_fd=path[0])

    def check_name_counts(self, files: Collection[int]) -> None:
        """Make sure that each staged folder holds as many names as were put in it."""
        if self.single_file:
            return
        entries = (*(self.manifest.files[index] for index in files), *self.manifest.folders)
        counts = Counter(entry.path.rpartition(b"/")[0] for entry in entries)
        for folder in self.manifest.folders:
            found = len(disk.names_at(self.staged_path(folder)))
            if found != counts[folder.path]:
                raise TransferError(
                    f"{shown(folder.path)} should hold {counts[folder.path]} names and holds {found}: "
                    "another program has changed the partial transfer"
                )

    @contextmanager
    def _opened(self, file: Entry, writing: int) -> Iterator[int]:
        staged = self.staged_path(file)
        try:
            fd = disk.open_at(staged, os.O_WRONLY | os.O_CREAT)
            try:
                yield fd
            finally:
                os.close(fd)
        except OSError as error:
            error.filename = file.path
            raise
        self._flusher.mark_dirty([staged], writing)

    def _lose_from(self, index: int, size: int) -> None:
        """Give up what the journal lists past the end of a staged file."""
        start, stop = self.manifest.starts[index : index + 2]
        for lost in self._journal.staged.within(start + size, stop):
            self._on_lost(*lost)

    def _changed(self, files: Collection[int]) -> Iterator[int]:
        known = [index for index in files if index in self._fingerprints]
        rows = [(self._names[index], self._fingerprints[index]) for index in known]
        good = batches.check_files(self.state, rows)
        for index, (name, before) in zip(known[good:], rows[good:], strict=True):
            status = disk.lstat_at((self.state, name))
            if status is None or disk.fingerprint(status) != before:
                yield index

    def _read_back(
        self, index: int, digest_of: Callable[[int], bytes | None], check_cancelled: Callable[[], None]
    ) -> list[int]:
        """The chunks of a staged file that are wrong now."""
        file = self.manifest.files[index]
        path = self.staged_path(file)
        status = disk.lstat_at(path)
        if not (status and stat.S_ISREG(status.st_mode) and status.st_size == file.size):
            self.erase(index)
            return list(self._chunks.of_file(index))
        wrong, fd = [], disk.open_at(path, os.O_RDONLY)
        try:
            if disk.fingerprint(status) != self._fingerprints[index]:
                status = self._set_attributes(fd, file)
            self._fingerprints[index] = disk.fingerprint(status)
            for found in read_digests(self._chunks, index, fd):
                check_cancelled()
                wrong += [chunk for chunk, digest in found if digest != digest_of(chunk)]
        finally:
            os.close(fd)
        return wrong

    def _compare(self, index: int, before: os.stat_result, after: os.stat_result, written_to: int) -> None:
        """Look for another program's changes since the previous write, and during this one."""
        expected = self._fingerprints.get(index)
        if (expected and disk.fingerprint(before) != expected) or after.st_size != max(
            before.st_size, written_to
        ):
            self._suspect.add(index)
            self._lose_from(index, before.st_size)
        self._fingerprints[index] = disk.fingerprint(after)
        self._finished.discard(index)

    def _complete(self, index: int, fd: int) -> None:
        file = self.manifest.files[index]
        status = self._set_attributes(fd, file)
        if status.st_size != file.size or disk.has_coarse_times(disk.fingerprint(status)):
            self._suspect.add(index)
        if status.st_size > file.size:
            # Damaged state may leave bytes past the file's end, which no digest covers.
            os.ftruncate(fd, file.size)
        self._fingerprints[index] = disk.fingerprint(status)
        self._finished.add(index)

    def _set_attributes(self, fd: int, file: Entry) -> os.stat_result:
        # FAT and some network file systems refuse these; the bytes still matter more.
        with suppress(PermissionError):
            os.utime(fd, ns=(file.mtime_ns, file.mtime_ns))
        status = os.fstat(fd)
        mode, limit = stat.S_IMODE(status.st_mode), self.attributes.mode(file.path)
        if self.manifest.archive:
            wanted = limit | _OWN
        else:
            wanted = (mode | (mode & 0o444) >> 2 if file.type == Type.EXECUTABLE else mode) & limit
        if wanted == mode:
            return status
        with suppress(PermissionError):
            os.fchmod(fd, wanted)
        return os.fstat(fd)
