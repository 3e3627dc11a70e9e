"""Checks on what is already in the output folder, and the renames that put received files there."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mwncast_node.content import disk
from mwncast_node.content.manifest import Entry, Manifest, Type, path_fault, shown
from mwncast_node.content.receive.names import BAD_NAME, bad_name
from mwncast_node.content.receive.staging import Staging
from mwncast_node.errors import InputError, TransferError

_COMPARE_STEP = 1 << 20

ExistingEntries = dict[bytes, os.stat_result]
"""The status of whatever already exists at a manifest's paths."""


class Destination:
    """The output folder. `check_cancelled` is called between long steps, and may raise to stop them."""

    def __init__(self, out: Path, overwrite: bool, check_cancelled: Callable[[], None]) -> None:
        self.overwrite = overwrite
        self.fd = os.open(out, os.O_RDONLY | os.O_DIRECTORY)
        self._out = os.fsencode(out)
        self._check_cancelled = check_cancelled

    def check_paths(self, manifest: Manifest) -> ExistingEntries:
        """Check that every name can be placed, changing nothing. `place` always calls this first.

        A name is looked up only if its folder was found to be a real one, so no symlink is ever followed.
        """
        found: ExistingEntries = {}
        folders = {b""}
        device = os.fstat(self.fd).st_dev
        for entry in manifest.entries:
            if entry.path.rpartition(b"/")[0] not in folders:
                continue
            if fault := path_fault(entry.path):
                raise TransferError(f"cannot write {shown(entry.path)}: {fault}")
            self._check_cancelled()
            try:
                status = disk.lstat_at((self.fd, entry.path))
            except OSError as error:
                if error.errno not in BAD_NAME:
                    raise
                raise bad_name(self._out, entry, error) from None
            if status is None:
                continue
            found[entry.path] = status
            if stat.S_ISLNK(status.st_mode):
                raise self._obstacle(entry, "is a symlink, which is never followed or replaced: move it away")
            if stat.S_ISDIR(status.st_mode):
                if entry.type != Type.FOLDER:
                    raise self._obstacle(entry, "is a folder, and the source sends a file: move it away")
                if status.st_dev != device:
                    raise self._obstacle(entry, "is on another file system: choose an --out on that one")
                folders.add(entry.path)
            elif not stat.S_ISREG(status.st_mode):
                raise self._obstacle(entry, "is a special file, which is never replaced: move it away")
            elif not self.overwrite and (entry.type == Type.FOLDER or entry.size != status.st_size):
                raise self.conflict(entry)
        return found

    def conflict(self, entry: Entry) -> InputError:
        return self._obstacle(entry, "exists and differs from what is sent: move it away or use --overwrite")

    def place(self, staging: Staging, same: set[bytes]) -> None:
        """Give the verified files their final names, except for those that are there already."""
        manifest = staging.manifest
        found = self.check_paths(manifest)
        touched: set[disk.PathAt] = set()
        moved_whole: set[bytes] = set()
        for entry in manifest.entries:
            parent, target = entry.path.rpartition(b"/")[0], (self.fd, entry.path)
            status = found.get(entry.path)
            if parent in moved_whole:
                if entry.type == Type.FOLDER:
                    moved_whole.add(entry.path)
                continue
            if entry.path in same or (status and stat.S_ISDIR(status.st_mode)):
                continue
            touched.add((self.fd, parent or b"."))
            try:
                if entry.type != Type.FOLDER:
                    disk.move(staging.staged_path(entry), target, self.overwrite and status is not None)
                    continue
                if status:
                    disk.discard(target)
                if staging.single_file:
                    os.mkdir(entry.path, dir_fd=self.fd)
                else:
                    disk.move(staging.staged_path(entry), target, replace=False)
                    moved_whole.add(entry.path)
            except FileExistsError:
                raise self.conflict(entry) from None
            except OSError as error:
                error.filename = entry.path
                raise
        for folder in manifest.folders:
            with suppress(PermissionError):
                times = folder.mtime_ns, folder.mtime_ns
                os.utime(folder.path, ns=times, dir_fd=self.fd, follow_symlinks=False)
            touched.add((self.fd, folder.path))
        disk.sync(touched)

    def close(self) -> None:
        os.close(self.fd)

    def identical(self, staging: Staging, before: ExistingEntries) -> set[bytes]:
        """The files that are already in place with the right bytes."""
        found = self.check_paths(staging.manifest)
        same = set()
        for index, file in enumerate(staging.manifest.files):
            status = found.get(file.path)
            if index in staging.existing:
                if status is None or disk.fingerprint(status) != disk.fingerprint(before[file.path]):
                    raise TransferError(f"{self._name(file)} changed during the transfer: receive it again")
                same.add(file.path)
            elif status and status.st_size == file.size and self._equal(file, staging.staged_path(file)):
                same.add(file.path)
            elif status and not self.overwrite:
                raise self.conflict(file)
        return same

    def _equal(self, file: Entry, staged: disk.PathAt) -> bool:
        for offset in range(0, file.size, _COMPARE_STEP):
            self._check_cancelled()
            length = min(_COMPARE_STEP, file.size - offset)
            try:
                if disk.load((self.fd, file.path), offset, length) != disk.load(staged, offset, length):
                    return False
            except PermissionError:
                return False
        return True

    def _name(self, entry: Entry) -> str:
        return shown(os.path.join(self._out, entry.path))

    def _obstacle(self, entry: Entry, fault: str) -> InputError:
        return InputError(f"{self._name(entry)} {fault}")
