"""A half-finished transfer on disk: its folder, its lock, and the journal of what it holds."""

import errno
import fcntl
import json
import os
import re
import shutil
import struct
import time
from contextlib import suppress
from enum import IntEnum
from pathlib import Path

from mwncast_node.content import disk
from mwncast_node.content.manifest import STATE_FOLDER
from mwncast_node.errors import InputError
from mwncast_node.protocol.wire.frames import Offer
from mwncast_node.ranges import RangeSet
from mwncast_node.text import printable

VERSION = 1
_HEADER, _LOCK, _JOURNAL = "state.json", "lock", "journal"
_MAX_HEADER_BYTES = 1 << 16
_RECORD = struct.Struct(">BQQ")
_SPARE_RECORDS = 4096
# Seconds. A receiver that is looking for leftovers holds each lock for a moment.
_LOCK_PATIENCE = 0.5
_RETRY_DELAY = 0.01


class Location(IntEnum):
    """Where a range of the payload is stored. The values are written to the journal."""

    STAGED = 1
    SPOOLED = 2
    NOWHERE = 3


class ResumeJournal:
    """The state of one transfer under `out`, locked for as long as this object is open."""

    def __init__(self, out: Path, offer: Offer) -> None:
        self.path = out / STATE_FOLDER / offer.identity.hex()
        self.staged = RangeSet()
        self.spooled = RangeSet()
        self._label = offer.label
        shape = {"version": VERSION, "size": offer.size, "manifest": offer.manifest, "payload": offer.payload}
        self._unwritten = bytearray()
        self._records = 0
        _refuse_newer(self.path)
        self._lock = _lock_folder(self.path, _LOCK_PATIENCE)
        try:
            if shape.items() <= _read_header(self.path).items():
                self._replay(offer.payload)
            else:
                _empty(self.path)
                header = json.dumps({**shape, "label": offer.label})
                (self.path / _HEADER).write_text(header + "\n", encoding="ascii")
            self.fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        except BaseException:
            os.close(self._lock)
            raise

    def mark(self, location: Location, start: int, stop: int) -> None:
        """Note where some payload now is. Call this after writing it, and `commit` soon after."""
        self._apply(location, start, stop)
        self._unwritten += _RECORD.pack(location, start, stop)

    def commit(self) -> None:
        """Write the marks to the journal. No sync: after a power cut, the digests catch what was lost."""
        if not self._unwritten:
            return
        if self._records > 2 * (len(self.staged) + len(self.spooled)) + _SPARE_RECORDS:
            self._compact()
        else:
            disk.save((self.fd, _JOURNAL.encode()), self._records * _RECORD.size, bytes(self._unwritten))
            self._records += len(self._unwritten) // _RECORD.size
        self._unwritten.clear()

    def remove_superseded(self) -> None:
        """Remove the leftovers of transfers with this label but other content, such as an older version."""
        for other in leftovers(self.path.parents[1]):
            if _read_header(other).get("label") == self._label:
                remove_unless_locked(other)

    def close(self, keep: bool) -> None:
        """Give up the lock, and remove the state unless it is wanted and holds something."""
        if keep and (self.staged or self.spooled):
            with suppress(OSError):
                self.commit()
            os.close(self.fd)
            os.close(self._lock)
        else:
            os.close(self.fd)
            with suppress(OSError):
                _remove(self.path, self._lock)
                self.path.parent.rmdir()

    def _apply(self, location: int, start: int, stop: int) -> None:
        (self.staged.add if location == Location.STAGED else self.staged.remove)(start, stop)
        (self.spooled.add if location == Location.SPOOLED else self.spooled.remove)(start, stop)

    def _replay(self, payload: int) -> None:
        with suppress(FileNotFoundError), open(self.path / _JOURNAL, "r+b") as journal:
            while len(record := journal.read(_RECORD.size)) == _RECORD.size:
                location, start, stop = _RECORD.unpack(record)
                if not (Location.STAGED <= location <= Location.NOWHERE and start <= stop <= payload):
                    break
                self._apply(location, start, stop)
                self._records += 1
            journal.truncate(self._records * _RECORD.size)

    def _compact(self) -> None:
        records = [_RECORD.pack(Location.STAGED, *span) for span in self.staged]
        records += [_RECORD.pack(Location.SPOOLED, *span) for span in self.spooled]
        fresh = self.path / f"{_JOURNAL}.new"
        fresh.write_bytes(b"".join(records))
        fresh.replace(self.path / _JOURNAL)
        self._records = len(records)


def leftovers(out: Path) -> list[Path]:
    """The state folders that no receiver is using and that this version may remove, oldest first."""
    found = []
    with suppress(OSError):
        for path in (out / STATE_FOLDER).iterdir():
            if re.fullmatch("[0-9a-f]{32}", path.name) and not path.is_symlink() and path.is_dir():
                with suppress(OSError):
                    if not (_is_newer(_read_header(path)) or _is_locked(path)):
                        written = path / _JOURNAL if (path / _JOURNAL).exists() else path
                        found.append((written.stat().st_mtime_ns, path))
    return [path for _, path in sorted(found)]


def remove_unless_locked(path: Path) -> bool:
    """Remove a state folder, and say whether that could be done."""
    try:
        _remove(path, _lock_folder(path, patience=0))
    except (OSError, InputError):
        return False
    return True


def disk_usage(path: Path) -> int:
    """The bytes that removing a state folder would free."""
    blocks = 0
    with suppress(OSError):
        for _, _, names, fd in os.fwalk(path):
            blocks += os.fstat(fd).st_blocks + sum(os.lstat(name, dir_fd=fd).st_blocks for name in names)
    return blocks * 512


def _is_locked(path: Path) -> bool:
    try:
        lock = os.open(path / _LOCK, os.O_RDWR | os.O_NOFOLLOW)
    except FileNotFoundError:
        return False
    try:
        return not _try_lock(lock, patience=0)
    finally:
        os.close(lock)


def _try_lock(lock: int, patience: float) -> bool:
    deadline = time.monotonic() + patience
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(_RETRY_DELAY)


def _read_header(path: Path) -> dict[str, object]:
    """A state's header, or nothing if it is missing or damaged."""
    try:
        with open(path / _HEADER, "rb") as file:
            header = json.loads(file.read(_MAX_HEADER_BYTES))
    except (OSError, ValueError, RecursionError):
        return {}
    return header if isinstance(header, dict) else {}


def _is_newer(header: dict[str, object]) -> bool:
    version = header.get("version")
    return isinstance(version, int) and version > VERSION


def _refuse_newer(path: Path) -> None:
    if _is_newer(header := _read_header(path)):
        version = header["version"]
        raise InputError(
            f"{printable(str(path))} holds a partial transfer of version {version}, and this mwncast reads "
            f"version {VERSION}: upgrade mwncast, or remove that folder to start again"
        )


def _lock_folder(path: Path, patience: float) -> int:
    """Make a state folder if need be, and return the descriptor that holds its lock."""
    # A receiver that finishes removes these folders, perhaps between any two of our steps.
    for _ in range(10):
        with suppress(FileNotFoundError):
            for folder, mode in ((path.parent, 0o777), (path, 0o700)):
                with suppress(FileExistsError):
                    folder.mkdir(mode)
                check_state_folder(folder)
            lock = os.open(path / _LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            try:
                if not _try_lock(lock, patience):
                    out = printable(str(path.parents[1]))
                    raise InputError(
                        f"another receiver is already writing this transfer to {out}: give each its own --out"
                    )
                if os.path.samestat(os.fstat(lock), os.stat(path / _LOCK)):
                    return os.dup(lock)
            finally:
                os.close(lock)
    raise InputError(f"cannot create {printable(str(path))}: its folder keeps disappearing")


def check_state_folder(folder: Path) -> None:
    """Refuse a file or a symlink where state is to be kept."""
    if folder.is_symlink() or folder.is_file():
        raise InputError(f"{printable(str(folder))} must be a plain folder, to hold partial transfers")


def _empty(path: Path) -> None:
    # The journal goes first, so that after a kill it never lists data that is gone. The header goes last, so
    # that `remove_superseded` can still find what is left.
    for child in sorted(path.iterdir(), key=lambda child: (child.name != _JOURNAL, child.name == _HEADER)):
        if child.is_dir() and not child.is_symlink():
            shutil.rmtree(child)
        elif child.name != _LOCK:
            child.unlink()


def _remove(path: Path, lock: int) -> None:
    """Remove a state folder, and close the descriptor that holds its lock."""
    try:
        _empty(path)
        (path / _LOCK).unlink()
    finally:
        os.close(lock)
    # FUSE and NFS keep an open file that was unlinked under a hidden name, until just after it is closed.
    for tries_left in reversed(range(10)):
        try:
            path.rmdir()
            return
        except OSError as error:
            if error.errno != errno.ENOTEMPTY or not tries_left:
                raise
        time.sleep(_RETRY_DELAY)
