"""Find the files and folders under the paths that a user asks to send."""

import os
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mwncast_node.content import manifest
from mwncast_node.content.disk import Fingerprint, fingerprint
from mwncast_node.content.manifest import Entry, Type, path_fault, shown
from mwncast_node.errors import InputError

_LATEST_NS = 2**63 - 1


class Origin(NamedTuple):
    """A file on this host, as it was when the transfer began."""

    path: bytes
    fingerprint: Fingerprint
    inode: int


class Scan:
    """One walk over the paths. A symlink is followed only if the user named it."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.entries: list[Entry] = []
        self.origins: list[Origin] = []
        """One for each file among the entries."""
        self.warnings: list[str] = []
        self._table_bytes = 0
        self._user = os.geteuid()
        roots = _roots(paths)
        self.names = sorted(roots)
        # Sorted and depth first, so that equal trees give equal manifests.
        waiting = [(name, roots[name], True) for name in reversed(self.names)]
        while waiting:
            path, origin, named = waiting.pop()
            try:
                names = self._visit(path, origin, named)
            except OSError as error:
                raise InputError(f"cannot read {shown(origin)}: {error.strerror}") from None
            if names:
                inner = (b"/" + name for name in sorted(names, reverse=True))
                waiting += [(path + name, origin + name, False) for name in inner]

    def _visit(self, path: bytes, origin: bytes, named: bool) -> list[bytes]:
        """Take in one path, and return the names inside it."""
        status = os.stat(origin, follow_symlinks=named)
        mtime_ns = max(-_LATEST_NS, min(status.st_mtime_ns, _LATEST_NS))
        if stat.S_ISDIR(status.st_mode):
            self._add(Entry(path, Type.FOLDER, 0, mtime_ns), origin)
            return os.listdir(origin)
        if stat.S_ISREG(status.st_mode):
            own = status.st_uid == self._user and status.st_mode & stat.S_IRUSR
            if not (own or os.access(origin, os.R_OK)):
                raise InputError(f"cannot read {shown(origin)}: Permission denied")
            kind = Type.EXECUTABLE if status.st_mode & stat.S_IXUSR else Type.FILE
            self._add(Entry(path, kind, status.st_size, mtime_ns), origin)
            self.origins.append(Origin(origin, fingerprint(status), status.st_ino))
        elif named:
            raise InputError(f"{shown(origin)} is not a file or a folder; to stream it, use - as the path")
        else:
            what = "symlink" if stat.S_ISLNK(status.st_mode) else "special file"
            self.warnings.append(f"skipped the {what} {shown(origin)}")
        return []

    def _add(self, entry: Entry, origin: bytes) -> None:
        if fault := path_fault(entry.path):
            raise InputError(f"cannot send {shown(origin)}: {fault}")
        self.entries.append(entry)
        self._table_bytes += manifest.table_bytes(entry.path)
        if len(self.entries) > manifest.MAX_ENTRIES:
            raise InputError(f"a transfer may hold at most {manifest.MAX_ENTRIES} files and folders")
        if self._table_bytes > manifest.MAX_TABLE_BYTES:
            raise InputError(f"a transfer's paths may come to at most {manifest.MAX_TABLE_BYTES} bytes")


def _roots(paths: Sequence[Path]) -> dict[bytes, bytes]:
    """The name under which each path will arrive."""
    if not paths:
        raise InputError("there is nothing to send: name a file or a folder")
    roots: dict[bytes, bytes] = {}
    for path in paths:
        origin = os.fsencode(path)
        if b"\0" in origin:
            raise InputError(f"cannot read {shown(origin)}: a path cannot hold a NUL byte")
        name = os.path.basename(origin)
        if name in (b"", b".", b".."):
            try:
                name = os.path.basename(os.path.realpath(origin))
            except OSError as error:
                raise InputError(f"cannot read {shown(origin)}: {error.strerror}") from None
        if not name:
            raise InputError(f"cannot send {shown(origin)}: it has no name to arrive under")
        if name in roots:
            both = f"{shown(roots[name])} and {shown(origin)}"
            raise InputError(f"{both} would both arrive as {shown(name)}")
        roots[name] = origin
    return roots
