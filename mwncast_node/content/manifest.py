"""The list of files and folders that opens a transfer, and its limits. docs/protocol.md gives the format."""

import os
import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from enum import IntEnum
from hashlib import sha256
from itertools import accumulate
from typing import NamedTuple

from mwncast_node.errors import TransferError
from mwncast_node.protocol.wire.frames import Kind, Offer
from mwncast_node.protocol.wire.limits import DIGEST_BYTES, MAX_CHUNK_BITS
from mwncast_node.text import printable

MAX_ENTRIES = 2_000_000
MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4000
MAX_DEPTH = 256
MAX_MANIFEST_BYTES = 128 << 20
MAX_TABLE_BYTES = 256 << 20
MAX_PAYLOAD_BYTES = 1 << 50
MAX_WHOLE_CHUNKS = MAX_PAYLOAD_BYTES >> MAX_CHUNK_BITS

IDENTITY_BYTES = 16
STATE_FOLDER = ".mwncast"

_MAGIC = b"MWNM"
_VERSION, _ARCHIVE_VERSION = 1, 2
"""They differ only in that an archive is wrong without its attributes, so older nodes must refuse it."""
_HEADER = struct.Struct(">4sBI")


class DamagedManifestError(TransferError):
    """The manifest fails its own checksum, so another copy may be good."""


class Type(IntEnum):
    FOLDER = 0
    FILE = 1
    EXECUTABLE = 2


class Entry(NamedTuple):
    path: bytes
    """Relative, with `/` between names."""
    type: Type
    size: int
    mtime_ns: int


def shown(path: bytes) -> str:
    """A path as it may appear in a message."""
    text = printable(os.fsdecode(path))
    return text if len(text) <= 400 else f"{text[:200]}...{text[-200:]}"


def path_fault(path: bytes) -> str | None:
    """The reason why this path is not allowed in a transfer, or None if it is allowed."""
    if len(path) > MAX_PATH_BYTES:
        return f"a path may be at most {MAX_PATH_BYTES} bytes long"
    names = path.split(b"/")
    if len(names) > MAX_DEPTH:
        return f"a path may be at most {MAX_DEPTH} names deep"
    if b"" in names or b"." in names or b".." in names or 0 in path:
        return "it is not a plain relative path"
    if len(path) > MAX_NAME_BYTES and max(map(len, names)) > MAX_NAME_BYTES:
        return f"a name may be at most {MAX_NAME_BYTES} bytes long"
    # Some file systems ignore case, and FAT ignores trailing dots and spaces.
    if names[0].lower().rstrip(b". ") == STATE_FOLDER.encode():
        return f"receivers keep partial transfers under the name {STATE_FOLDER}"
    return None


def inner_fault(path: bytes, name: bytes) -> str | None:
    """As `path_fault`, and quicker, for a path with this last name whose folder has passed."""
    fits = 0 < len(name) < len(path) <= MAX_PATH_BYTES and len(name) <= MAX_NAME_BYTES
    shallow = len(path) < MAX_DEPTH or path.count(b"/") < MAX_DEPTH
    return None if fits and shallow and name not in (b".", b"..") and 0 not in name else path_fault(path)


class Manifest:
    """Entries, each folder before what it holds, and where each file lies in the payload."""

    def __init__(self, entries: Sequence[Entry], archive: bool = False) -> None:
        self.archive = archive
        self.entries = entries
        folder = Type.FOLDER
        self.files = [entry for entry in entries if entry.type != folder]
        self.folders = [entry for entry in entries if entry.type == folder]
        roots = (entry.path for entry in entries if b"/" not in entry.path)
        self.roots = {root: number for number, root in enumerate(roots)}
        self.starts = list(accumulate((file.size for file in self.files), initial=0))
        self.payload = self.starts[-1]

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Cut a range of the payload into `(file index, offset in that file, length)`."""
        while start < stop:
            index = bisect_right(self.starts, start) - 1
            end = min(stop, self.starts[index + 1])
            yield index, start - self.starts[index], end - start
            start = end

    def named(self, digests: bytes) -> dict[str, str]:
        """Pair the files' names with as many digests as are given, in hex."""
        starts = range(0, len(digests), DIGEST_BYTES)
        return {
            os.fsdecode(file.path): digests[start : start + DIGEST_BYTES].hex()
            for file, start in zip(self.files, starts, strict=False)
        }

    def encode(self) -> tuple[bytes, bytes]:
        """The manifest's bytes, and the first half of the content's identity."""
        count = len(self.entries)
        paths, types, sizes, mtimes = zip(*self.entries, strict=True)
        table = bytes(types) + struct.pack(f">{count}Q", *sizes) + b"\0".join(paths)
        # Times stay uncompressed, so that touching a file cannot move the payload.
        version = _ARCHIVE_VERSION if self.archive else _VERSION
        body = _HEADER.pack(_MAGIC, version, count) + struct.pack(f">{count}q", *mtimes)
        body += zlib.compress(table, 3)
        return body + sha256(body).digest(), _table_id(table)


def table_bytes(path: bytes) -> int:
    """What an entry counts towards MAX_TABLE_BYTES."""
    return len(path) + 10


def file_count(offer: Offer) -> int:
    """How many files an offer from the network holds. Raises TransferError if it is past a limit."""
    count, rest = divmod(offer.size - offer.manifest - offer.payload, DIGEST_BYTES)
    index = offer.index
    if max(offer.manifest, index.attributes if index else 0) > MAX_MANIFEST_BYTES:
        fault = f"its manifest is over {MAX_MANIFEST_BYTES} bytes"
    elif offer.payload > MAX_PAYLOAD_BYTES:
        fault = f"its files are over {MAX_PAYLOAD_BYTES} bytes"
    elif count > MAX_ENTRIES:
        fault = f"it has over {MAX_ENTRIES} files"
    elif offer.kind != Kind.FILES or len(offer.identity) != IDENTITY_BYTES:
        fault = "it does not identify a set of files"
    elif rest or min(count, offer.payload) < 0 or offer.manifest < 1 or (offer.payload and not count):
        fault = "its sizes do not add up"
    elif index and not count <= index.chunks <= count + min(
        offer.payload >> index.chunk_bits, MAX_WHOLE_CHUNKS
    ):
        fault = "its chunks do not add up"
    else:
        return count
    raise TransferError(f"the source's offer is refused: {fault}")


def decode(data: bytes, offer: Offer) -> Manifest:
    """Parse a manifest from the network. Raises TransferError unless it is safe and fits the offer."""
    body = data[:-DIGEST_BYTES]
    if len(body) < _HEADER.size or sha256(body).digest() != data[-DIGEST_BYTES:]:
        raise DamagedManifestError("the list of files fails its checksum")
    magic, version, count = _HEADER.unpack_from(body)
    if magic != _MAGIC:
        raise refusal("it is not a manifest")
    if version not in (_VERSION, _ARCHIVE_VERSION):
        raise refusal(f"it has version {version}, and this mwncast reads versions up to {_ARCHIVE_VERSION}")
    if version == _ARCHIVE_VERSION and not offer.index:
        raise refusal("it has version 2, for --archive, and came through a relay too old to carry that")
    if not 1 <= count <= MAX_ENTRIES:
        raise refusal(f"it must have 1 to {MAX_ENTRIES} entries")
    table = inflate(body[_HEADER.size + 8 * count :], min(MAX_TABLE_BYTES, count * (MAX_PATH_BYTES + 10)))
    if table.count(b"\0", 9 * count) != count - 1 or len(table) < 10 * count:
        raise refusal("its table does not match its number of entries")
    columns = (
        table[9 * count :].split(b"\0"),
        table[:count],
        struct.unpack_from(f">{count}Q", table, count),
        struct.unpack_from(f">{count}q", body, _HEADER.size),
    )
    manifest = Manifest(list(_checked(zip(*columns, strict=True))), version == _ARCHIVE_VERSION)
    if (
        manifest.payload != offer.payload
        or len(manifest.files) != file_count(offer)
        or not offer.identity.startswith(_table_id(table))
    ):
        raise refusal("it does not match the offer")
    return manifest


def _checked(rows: Iterator[tuple[bytes, int, int, int]]) -> Iterator[Entry]:
    types, folder_type = tuple(Type), Type.FOLDER
    seen = {b"": folder_type}
    for path, code, size, mtime_ns in rows:
        folder, _, name = path.rpartition(b"/")
        in_folder = seen.get(folder) is folder_type
        fault = inner_fault(path, name) if folder and in_folder else path_fault(path)
        if fault is None:
            if code >= len(types) or (code == folder_type and size):
                fault = "it is neither a file nor a folder"
            elif path in seen:
                fault = "it is listed twice"
            elif not in_folder:
                fault = "its folder is not listed before it"
        if fault:
            raise refusal(f"{shown(path[: MAX_PATH_BYTES + 1])}: {fault}")
        seen[path] = types[code]
        yield Entry(path, types[code], size, mtime_ns)


def inflate(data: bytes, most: int) -> bytes:
    inflater = zlib.decompressobj()
    try:
        table = inflater.decompress(data, most)
    except zlib.error:
        raise refusal("its table is not a zlib stream") from None
    if not inflater.eof or inflater.unused_data:
        raise refusal(f"its table is not one whole stream of at most {most} bytes")
    return table


def _table_id(table: bytes) -> bytes:
    return sha256(table).digest()[: IDENTITY_BYTES // 2]


def refusal(fault: str) -> TransferError:
    return TransferError(f"the source's list of files is refused: {fault}")
