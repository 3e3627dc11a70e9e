"""What a manifest has no place for: modes, links, and what was not sent. See docs/protocol.md."""

import zlib
from enum import IntEnum
from typing import Annotated

import msgspec
from msgspec import Meta, Struct, field

from mwncast_node.content.chunks import checksum
from mwncast_node.content.manifest import (
    MAX_ENTRIES,
    MAX_PATH_BYTES,
    MAX_TABLE_BYTES,
    DamagedManifestError,
    Manifest,
    inflate,
    path_fault,
    refusal,
    shown,
)
from mwncast_node.protocol.wire.limits import DIGEST_BYTES
from mwncast_node.text import printable

OPEN, PRIVATE = 0o777, 0o700
"""Outside an archive, a mode is one of these two, and only limits what the receiver's umask would give."""
MAX_EXAMPLES = 3

Path = Annotated[bytes, Meta(max_length=MAX_PATH_BYTES)]


class LinkType(IntEnum):
    SYMBOLIC = 0
    HARD = 1


class TreeLink(Struct, array_like=True, frozen=True):
    path: Path
    type: LinkType
    target: Annotated[bytes, Meta(min_length=1, max_length=4095)]
    """What a symlink says, or the path of a file in the manifest."""
    mtime_ns: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]


class LeftOut(Struct, array_like=True, frozen=True):
    what: Annotated[str, Meta(max_length=40)]
    count: int
    examples: Annotated[list[Path], Meta(max_length=MAX_EXAMPLES)]

    def __str__(self) -> str:
        more = ", ..." if self.count > len(self.examples) else ""
        return f"{self.count} {printable(self.what)}(s) ({', '.join(map(shown, self.examples))}{more})"


class EarlierBatch(Struct, array_like=True, frozen=True):
    """An earlier transfer of a watched folder, so that a node which missed it can name its files."""

    number: int
    paths: list[Path]


class _PackedAttributes(Struct, array_like=True):
    modes: Annotated[list[Annotated[int, Meta(ge=0, le=0o777)]], Meta(max_length=MAX_ENTRIES)]
    links: Annotated[list[TreeLink], Meta(max_length=MAX_ENTRIES)]
    left_out: Annotated[list[LeftOut], Meta(max_length=8)]
    earlier: Annotated[list[EarlierBatch], Meta(max_length=256)]


class Attributes(Struct):
    modes: dict[bytes, int] = field(default_factory=dict)
    """By path. OPEN where there is none."""
    links: list[TreeLink] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    earlier: list[EarlierBatch] = field(default_factory=list)

    def mode(self, path: bytes) -> int:
        return self.modes.get(path, OPEN)

    def encode(self, manifest: Manifest) -> bytes:
        modes = [self.mode(entry.path) for entry in manifest.entries]
        body = zlib.compress(
            msgspec.msgpack.encode(_PackedAttributes(modes, self.links, self.left_out, self.earlier)), 3
        )
        return body + checksum(body)


def decode_attributes(data: bytes, manifest: Manifest) -> Attributes:
    """Parse attributes from the network. Raises TransferError unless they are safe and fit the manifest."""
    packed = _unpack(data)
    if len(packed.modes) != len(manifest.entries) or (packed.links and not manifest.archive):
        raise refusal("its attributes do not match it")
    if packed.links:
        _check_links(packed.links, manifest)
    modes = {
        entry.path: mode for entry, mode in zip(manifest.entries, packed.modes, strict=True) if mode != OPEN
    }
    return Attributes(modes, packed.links, packed.left_out, packed.earlier)


def _unpack(data: bytes) -> _PackedAttributes:
    body = data[:-DIGEST_BYTES]
    if checksum(body) != data[-DIGEST_BYTES:]:
        raise DamagedManifestError("the files' attributes fail their checksum")
    try:
        return msgspec.msgpack.decode(inflate(body, MAX_TABLE_BYTES), type=_PackedAttributes)
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise refusal("its attributes are malformed") from None


def _check_links(links: list[TreeLink], manifest: Manifest) -> None:
    """A link's folder must be one of the manifest's, so that no path in the transfer leads through a link."""
    folders = {b"", *(folder.path for folder in manifest.folders)}
    files = {file.path for file in manifest.files}
    taken = folders | files
    for link in links:
        fault = path_fault(link.path)
        if fault is None:
            if link.path in taken:
                fault = "it is listed twice"
            elif link.path.rpartition(b"/")[0] not in folders:
                fault = "its folder is not listed"
            elif 0 in link.target or (link.type is LinkType.HARD and link.target not in files):
                fault = "it is not a link to a file of this transfer"
        if fault:
            raise refusal(f"{shown(link.path)}: {fault}")
        taken.add(link.path)
