"""Find the files and folders under the paths that a user asks to send."""

import errno
import os
import stat
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from mwncast_node.content import disk, manifest
from mwncast_node.content.attributes import (
    MAX_EXAMPLES,
    OPEN,
    PRIVATE,
    Attributes,
    LeftOut,
    LinkType,
    TreeLink,
)
from mwncast_node.content.disk import Fingerprint, fingerprint
from mwncast_node.content.manifest import Entry, Type, inner_fault, shown
from mwncast_node.errors import InputError

_LATEST_NS = 2**63 - 1


class Origin(NamedTuple):
    """A file on this host, as it was when the transfer began."""

    path: bytes
    fingerprint: Fingerprint | None
    """None for a block device, whose times say nothing of its bytes."""
    inode: int
    holes: int = 0
    """About how many of its bytes take no room on the disk."""


class FileSelection(Struct, frozen=True):
    """Which of what is found is sent."""

    archive: bool = False
    exclude: Sequence[str] = ()
    only: frozenset[bytes] | None = None
    """Paths as they arrive, their folders included. Nothing else is looked at."""

    def excludes(self, path: bytes, is_folder: bool) -> bool:
        """A pattern with no slash matches a name at any depth. One with a slash matches a whole path, from
        the folder that was named or with that folder's name before it."""
        for pattern in map(os.fsencode, self.exclude):
            if pattern.endswith(b"/") and not is_folder:
                continue
            pattern = pattern.rstrip(b"/")
            tried = (path, path.partition(b"/")[2]) if b"/" in pattern else (path.rpartition(b"/")[2],)
            if any(each and fnmatchcase(each, pattern.removeprefix(b"./").lstrip(b"/")) for each in tried):
                return True
        return False


EVERYTHING = FileSelection()


class Scan:
    """One walk over the paths. A symlink is followed only if the user named it."""

    def __init__(self, paths: Sequence[Path], selection: FileSelection = EVERYTHING) -> None:
        self.entries: list[Entry] = []
        self.origins: list[Origin] = []
        """One for each file among the entries."""
        self.attributes = Attributes()
        self.warnings: list[str] = []
        self._selection = selection
        self._left_out: dict[str, list[bytes]] = {}
        self._linked: dict[tuple[int, int], bytes] = {}
        self._table_bytes = 0
        self._user = os.geteuid()
        roots = roots_of(paths)
        self.names = sorted(roots)
        # Sorted and depth first, so that equal trees give equal manifests.
        waiting = [(name, roots[name], True) for name in reversed(self.names)]
        while waiting:
            path, origin, named = waiting.pop()
            if selection.only is not None and path not in selection.only:
                continue
            try:
                names = self._visit(path, origin, named)
            except OSError as error:
                raise InputError(f"cannot read {shown(origin)}: {error.strerror}") from None
            if names:
                inner = (b"/" + name for name in sorted(names, reverse=True))
                waiting += [(path + name, origin + name, False) for name in inner]
        if not self.entries:
            raise InputError("there is nothing to send: --exclude leaves out every path")
        self.attributes.left_out = [
            LeftOut(what, len(found), found[:MAX_EXAMPLES]) for what, found in self._left_out.items()
        ]
        if copies := self._left_out.get("hard link"):
            self.warnings.append(f"{len(copies)} hard link(s) go as separate files: --archive keeps them")

    def _visit(self, path: bytes, origin: bytes, named: bool) -> list[bytes]:
        """Take in one path, and return the names inside it."""
        status = os.stat(origin, follow_symlinks=named)
        mode, mtime_ns = status.st_mode, max(-_LATEST_NS, min(status.st_mtime_ns, _LATEST_NS))
        if self._selection.exclude and self._selection.excludes(path, stat.S_ISDIR(mode)):
            return []
        if stat.S_ISDIR(mode):
            self._add(Entry(path, Type.FOLDER, 0, mtime_ns), origin, mode)
            return os.listdir(origin)
        if stat.S_ISREG(mode):
            self._add_file(path, origin, status, mtime_ns)
        elif stat.S_ISBLK(mode) and named:
            self._add(Entry(path, Type.FILE, self._device_size(origin), mtime_ns), origin, mode & ~0o077)
            self.origins.append(Origin(origin, None, status.st_ino))
        elif named:
            raise InputError(f"{shown(origin)} is not a file or a folder; to stream it, use - as the path")
        elif stat.S_ISLNK(mode) and self._selection.archive:
            self._add_link(TreeLink(path, LinkType.SYMBOLIC, os.readlink(origin), mtime_ns), origin)
        else:
            what = "symlink" if stat.S_ISLNK(mode) else "special file"
            self._left_out.setdefault(what, []).append(path[: manifest.MAX_PATH_BYTES])
            self.warnings.append(f"skipped the {what} {shown(origin)}")
        return []

    def _add_file(self, path: bytes, origin: bytes, status: os.stat_result, mtime_ns: int) -> None:
        own = status.st_uid == self._user and status.st_mode & stat.S_IRUSR
        if not (own or os.access(origin, os.R_OK)):
            raise InputError(f"cannot read {shown(origin)}: Permission denied")
        if status.st_nlink > 1:
            first = self._linked.setdefault((status.st_dev, status.st_ino), path)
            if first != path and self._selection.archive:
                self._add_link(TreeLink(path, LinkType.HARD, first, mtime_ns), origin)
                return
            if first != path:
                self._left_out.setdefault("hard link", []).append(path)
        kind = Type.EXECUTABLE if status.st_mode & stat.S_IXUSR else Type.FILE
        self._add(Entry(path, kind, status.st_size, mtime_ns), origin, status.st_mode)
        holes = 0 if status.st_blocks is None else max(0, status.st_size - 512 * status.st_blocks)
        self.origins.append(Origin(origin, fingerprint(status), status.st_ino, holes))

    def _device_size(self, origin: bytes) -> int:
        try:
            os.close(os.open(origin, os.O_RDONLY | os.O_EXCL))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            self.warnings.append(f"{shown(origin)} is mounted or in use, so its image may not be consistent")
        fd = os.open(origin, os.O_RDONLY)
        try:
            return disk.size_of(fd)
        finally:
            os.close(fd)

    def _add(self, entry: Entry, origin: bytes, mode: int) -> None:
        self._count(entry.path, origin)
        self.entries.append(entry)
        if self._selection.archive:
            self.attributes.modes[entry.path] = mode & OPEN
        elif not mode & (stat.S_IXOTH if entry.type == Type.FOLDER else stat.S_IROTH):
            self.attributes.modes[entry.path] = PRIVATE

    def _add_link(self, link: TreeLink, origin: bytes) -> None:
        self._table_bytes += len(link.target)
        self._count(link.path, origin)
        self.attributes.links.append(link)

    def _count(self, path: bytes, origin: bytes) -> None:
        if fault := inner_fault(path, path.rpartition(b"/")[2]):
            raise InputError(f"cannot send {shown(origin)}: {fault}")
        self._table_bytes += manifest.table_bytes(path)
        if len(self.entries) + len(self.attributes.links) >= manifest.MAX_ENTRIES:
            raise InputError(f"a transfer may hold at most {manifest.MAX_ENTRIES} files and folders")
        if self._table_bytes > manifest.MAX_TABLE_BYTES:
            raise InputError(f"a transfer's paths may come to at most {manifest.MAX_TABLE_BYTES} bytes")


def roots_of(paths: Sequence[Path]) -> dict[bytes, bytes]:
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
