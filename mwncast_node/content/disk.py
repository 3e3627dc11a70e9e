"""File system calls, with a POSIX fallback for each one that only Linux has."""

import errno
import os
import shutil
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache

from mwncast_node.ranges import Range
from mwncast_node.system import linux_features

Fingerprint = tuple[int, int, int]
PathAt = tuple[int, bytes]
"""The descriptor of an open folder and a path relative to it, as `openat` takes them."""

_RENAME_NOREPLACE = 1
_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10
_ZERO_STEP = 1 << 20
_UNSUPPORTED = (errno.ENOSYS, errno.EINVAL, errno.EPERM, errno.EOPNOTSUPP)

# Past this many files, one sync of the file system is quicker than one for each file.
_BULK_FILES = 32
# How much may be written before the disk is told to start on it.
_FLUSH_BYTES = 8 << 20
# Each write counts as this many bytes more, so that many small files also start a sync.
_FILE_COST = 8 << 10
# exFAT's step. Those of FAT, HFS+ and sshfs are multiples of it.
_COARSE_TICK_NS = 10_000_000


def fingerprint(status: os.stat_result) -> Fingerprint:
    """Values that change when a file is written to or replaced, even if its mtime is put back.

    The inode number is not among them: FUSE and FAT make up a new one whenever the kernel forgets a file.
    """
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def has_coarse_times(known: Fingerprint) -> bool:
    """Whether the file system counts time in such long steps that a fingerprint can miss a write."""
    return not known[2] % _COARSE_TICK_NS


def holes(fd: int, size: int) -> Iterator[Range]:
    """The holes below `size`, where the system will say."""
    with suppress(OSError, AttributeError):
        stop = 0
        while stop < size and (start := os.lseek(fd, stop, os.SEEK_HOLE)) < size:
            stop = size
            with suppress(OSError):
                stop = min(size, os.lseek(fd, start, os.SEEK_DATA))
            yield start, stop


def is_hole(fd: int, offset: int, length: int) -> bool:
    """Whether a file is known to have no data there."""
    try:
        return os.lseek(fd, offset, os.SEEK_DATA) >= offset + length
    except OSError as error:
        return error.errno == errno.ENXIO


def size_of(fd: int) -> int:
    """That of a block device too, whose status gives none."""
    return os.lseek(fd, 0, os.SEEK_END)


def write_zeros(fd: int, start: int, stop: int) -> None:
    """Make a range of a file or a device read as zeros: by a hole or a discard, if it can be had."""
    if start >= stop:
        return
    for mode in (_PUNCH_HOLE, _ZERO_RANGE):
        if _linux("fallocate64", fd, mode | _KEEP_SIZE, _Offset(start), _Offset(stop - start)):
            return
    zeros = memoryview(bytes(min(stop - start, _ZERO_STEP)))
    for at in range(start, stop, _ZERO_STEP):
        write_at(fd, at, zeros[: stop - at])


def open_folder(root: int, path: bytes) -> int:
    """Open a folder below `root`, with no symlink anywhere on the way. The empty path is `root` itself."""
    fd = os.dup(root)
    for name in path.split(b"/") if path else ():
        try:
            inner = open_at((fd, name), os.O_RDONLY | os.O_DIRECTORY)
        finally:
            os.close(fd)
        fd = inner
    return fd


def open_at(path: PathAt, flags: int, mode: int = 0o666) -> int:
    """Open the path without following a symlink, and without blocking if it is a pipe."""
    return os.open(path[1], flags | os.O_NOFOLLOW | os.O_NONBLOCK, mode, dir_fd=path[0])


def read_at(fd: int, offset: int, length: int) -> bytes:
    """Read `length` bytes, or up to the end of the file."""
    data = os.pread(fd, length, offset) if length else b""
    while len(data) < length and (more := os.pread(fd, length - len(data), offset + len(data))):
        data += more
    return data


def write_at(fd: int, offset: int, data: bytes | memoryview) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(fd, data[done:], offset + done)


def load(path: PathAt, offset: int, length: int) -> bytes:
    """Read from a file. A missing file reads as empty."""
    try:
        fd = open_at(path, os.O_RDONLY)
    except FileNotFoundError:
        return b""
    try:
        return read_at(fd, offset, length)
    finally:
        os.close(fd)


def save(path: PathAt, offset: int, data: bytes | memoryview) -> None:
    """Write into a file, making it if need be."""
    fd = open_at(path, os.O_WRONLY | os.O_CREAT)
    try:
        write_at(fd, offset, data)
    finally:
        os.close(fd)


def discard(path: PathAt) -> None:
    with suppress(FileNotFoundError):
        os.unlink(path[1], dir_fd=path[0])


def remove_tree(path: PathAt) -> None:
    """Remove whatever is at the path, if anything."""
    status = lstat_at(path)
    if status and stat.S_ISDIR(status.st_mode):
        shutil.rmtree(path[1], dir_fd=path[0])
    elif status:
        discard(path)


def list_at(path: PathAt) -> set[bytes]:
    return set(map(os.fsencode, names_at(path)))


def names_at(path: PathAt) -> list[str]:
    fd = open_at(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        return os.listdir(fd)
    finally:
        os.close(fd)


def lstat_at(path: PathAt) -> os.stat_result | None:
    """The status of the path itself, even if it is a symlink. None if nothing is there."""
    try:
        return os.lstat(path[1], dir_fd=path[0])
    except FileNotFoundError:
        return None


def move(source: PathAt, target: PathAt, replace: bool) -> None:
    """Rename. Unless `replace`, raise FileExistsError if the target is taken."""
    if not replace:
        if _linux("renameat2", *source, *target, _RENAME_NOREPLACE):
            return
        if lstat_at(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), target[1])
    os.rename(source[1], target[1], src_dir_fd=source[0], dst_dir_fd=target[0])


def sync(paths: set[PathAt]) -> None:
    """Wait until these files and folders, all on one file system, are on the disk."""
    if len(paths) > _BULK_FILES:
        if not _linux("syncfs", next(iter(paths))[0]):
            os.sync()
        return
    for path in paths:
        try:
            fd = open_at(path, os.O_RDONLY)
        except FileNotFoundError:
            continue
        try:
            os.fsync(fd)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        finally:
            os.close(fd)


class Flusher:
    """Syncs in the background as files are written, so that little is left to sync after the last byte."""

    def __init__(self) -> None:
        self._dirty: set[PathAt] = set()
        self._bytes = 0
        self._thread: threading.Thread | None = None
        self._failure: OSError | None = None

    def mark_dirty(self, paths: Sequence[PathAt], length: int = 0) -> None:
        self._dirty.update(paths)
        self._bytes += length + _FILE_COST * len(paths)

    def start_if_due(self) -> None:
        """Start a sync if enough has been written and none is under way."""
        if self._failure:
            raise self._failure
        if self._bytes >= _FLUSH_BYTES and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(
                target=self._sync, args=(self._take(),), name="mwncast-sync", daemon=True
            )
            self._thread.start()

    def finish(self) -> None:
        """Wait until every dirty file is on the disk."""
        self._sync(self._take())
        self.wait()
        if self._failure:
            raise self._failure

    def wait(self) -> None:
        if self._thread:
            self._thread.join()

    def _take(self) -> set[PathAt]:
        dirty, self._dirty, self._bytes = self._dirty, set(), 0
        return dirty

    def _sync(self, paths: set[PathAt]) -> None:
        try:
            sync(paths)
        except OSError as error:
            self._failure = error


class _Offset(int):
    """An argument of 64 bits, whatever the size of a C int."""


def _linux(name: str, *arguments: int | bytes) -> bool:
    """Make a call that only Linux has. False if this system, or this file system, lacks it."""
    call = _libc_call(name) if linux_features() else None
    if call is None:
        return False
    code = call(*arguments)
    if code and code not in _UNSUPPORTED:
        raise OSError(code, os.strerror(code))
    return not code


@cache
def _libc_call(name: str) -> Callable[..., int] | None:
    """A function of the C library, made to return its errno."""
    try:
        import ctypes

        library = ctypes.CDLL(None, use_errno=True)
        # musl's offsets always have 64 bits, and its functions no suffix to say so.
        function = getattr(library, name, None) or getattr(library, name.removesuffix("64"))
    except (ImportError, OSError, AttributeError):
        return None

    def call(*arguments: int | bytes) -> int:
        failed = function(
            *(ctypes.c_int64(each) if isinstance(each, _Offset) else each for each in arguments)
        )
        return ctypes.get_errno() if failed else 0

    return call
