"""Checks each node's copy against what was sent, and moves a good copy into the output folder."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from mwncast_node.content.manifest import STATE_FOLDER, Type
from mwncast_node.content.send.scan import Scan
from mwncast_node.errors import InputError
from mwncast_node.text import listing

SAMPLE = "sample.bin"
SAMPLE_BYTES = 8_000_000


def write_sample(folder: Path, size: int = SAMPLE_BYTES) -> Path:
    """Write a deterministic, incompressible sample file."""
    path = folder / SAMPLE
    path.write_bytes(hashlib.shake_128(b"mwncast").digest(size))
    return path


def sha256(path: str | bytes | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Original:
    """What is to be sent, under the names by which it will arrive."""

    def __init__(self, paths: Sequence[Path]) -> None:
        scan = Scan(paths)
        files = [entry for entry in scan.entries if entry.type is not Type.FOLDER]
        self.entries = scan.entries
        self.names = [os.fsdecode(name) for name in scan.names]
        self.folders = [os.fsdecode(entry.path) for entry in scan.entries if entry.type is Type.FOLDER]
        self.origins = {
            os.fsdecode(entry.path): origin.path for entry, origin in zip(files, scan.origins, strict=True)
        }
        self.size = sum(entry.size for entry in files)
        try:
            self.digests = {name: sha256(origin) for name, origin in self.origins.items()}
        except OSError as error:
            raise InputError(f"cannot read {os.fsdecode(error.filename or '')}: {error.strerror}") from None

    @property
    def digest(self) -> str:
        return summary_digest(self.digests)

    def check_destination(self, folder: Path, overwrite: bool) -> None:
        """Refuse, before the run, a folder that `move_into_place` could not or should not write to."""
        for path in (folder, *(folder / name for name in self.folders)):
            if path.is_symlink() or (path.exists() and not path.is_dir()):
                raise InputError(f"{path} is in the way of a folder of that name")
        for name, digest in self.digests.items():
            path = folder / name
            if path.is_dir() and not path.is_symlink():
                raise InputError(f"the folder {path} is in the way of a file of that name")
            if os.path.lexists(path) and not overwrite and not (path.is_file() and sha256(path) == digest):
                raise InputError(f"{path} exists and differs: give --overwrite, or another --out")

    def inspect(self, copy: Path) -> tuple[str | None, str | None]:
        """A copy's digest, if it holds any file, and what is wrong with it, if anything."""
        files, folders = _hash_tree(copy)
        faults = {
            "lacks": [n for n in self.digests if n not in files]
            + [n for n in self.folders if n not in folders],
            "has wrong bytes in": [n for n, digest in files.items() if self.digests.get(n, digest) != digest],
            "has what was not sent:": sorted((files.keys() - self.digests) | (folders - set(self.folders))),
        }
        fault = " and ".join(f"{what} {listing(names, 3)}" for what, names in faults.items() if names)
        return summary_digest(files) if files or not fault else None, fault or None

    def move_into_place(self, copy: Path, folder: Path) -> None:
        """Move a copy that passed to where the user will look for it, on the same file system."""
        folder.mkdir(exist_ok=True)
        for name in self.names:
            _merge(copy / name, folder / name)


def summary_digest(digests: dict[str, str]) -> str:
    """One file's SHA-256. For several, that of their `sha256sum` lines, sorted by path."""
    if len(digests) == 1:
        return next(iter(digests.values()))
    lines = sorted((os.fsencode(name), digest.encode()) for name, digest in digests.items())
    return hashlib.sha256(b"".join(b"%s  %s\n" % (digest, name) for name, digest in lines)).hexdigest()


def _hash_tree(root: Path) -> tuple[dict[str, str], set[str]]:
    files: dict[str, str] = {}
    folders: set[str] = set()
    waiting = [root] if root.is_dir() else []
    while waiting:
        for path in waiting.pop().iterdir():
            name = path.relative_to(root).as_posix()
            if name == STATE_FOLDER:
                continue
            if path.is_symlink() or not path.is_dir():
                files[name] = sha256(path) if path.is_file() and not path.is_symlink() else ""
            else:
                folders.add(name)
                waiting.append(path)
    return files, folders


def _merge(new: Path, old: Path) -> None:
    if new.is_dir() and old.is_dir():
        for path in new.iterdir():
            _merge(path, old / path.name)
    else:
        new.replace(old)
