"""Files and folders at the source, as one run of bytes: manifest, payload, digests."""

import os
import struct
import threading
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path

from mwncast_node.content import manifest
from mwncast_node.content.disk import fingerprint, read_at
from mwncast_node.content.manifest import DIGEST_BYTES, IDENTITY_BYTES, Manifest, shown
from mwncast_node.content.send.scan import Scan
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol.wire.frames import Kind, Offer
from mwncast_node.text import listing

SAMPLES = 32
SAMPLE_BYTES = 256
MAX_LABEL_BYTES = 100
_HASH_STEP = 1 << 20
# Opening a small file costs more than reading it, so the hashing thread caches small files until they are
# first sent.
_SMALL_FILE_BYTES = 16 << 10
_CACHE_BYTES = 32 << 20


class FileReader:
    """The `ContentReader` for paths on disk. A thread hashes the files while they are being sent."""

    def __init__(self, paths: Sequence[Path]) -> None:
        scan = Scan(paths)
        self.warnings = scan.warnings
        self.hashed = 0
        """Bytes of the files hashed so far. Receivers cannot finish before this reaches the payload."""
        self._origins = scan.origins
        self._cache: dict[int, bytes] = {}
        self._manifest = Manifest(scan.entries)
        self._head, table_id = self._manifest.encode()
        payload = self._manifest.payload
        if len(self._head) > manifest.MAX_MANIFEST_BYTES:
            raise InputError(f"the list of files is over {manifest.MAX_MANIFEST_BYTES} bytes; send fewer")
        if payload > manifest.MAX_PAYLOAD_BYTES:
            raise InputError(f"a transfer may hold at most {manifest.MAX_PAYLOAD_BYTES} bytes")
        try:
            identity = table_id + self._sample_hash()
        except TransferError as error:
            raise InputError(str(error)) from None
        self.offer = Offer(
            Kind.FILES,
            size=len(self._head) + payload + DIGEST_BYTES * len(self._origins),
            manifest=len(self._head),
            payload=payload,
            identity=identity[:IDENTITY_BYTES],
            label=_label(scan.names),
        )
        self._digests = bytearray()
        self._failure: TransferError | None = None
        self._closed = False
        self._hasher = threading.Thread(target=self._hash_files, name="mwncast-hash", daemon=True)
        self._hasher.start()

    def read(self, offset: int, length: int) -> bytes:
        """The bytes from `offset` on; fewer than asked at the end, or where a digest is not ready."""
        if self._failure:
            raise self._failure
        start, stop = offset - len(self._head), offset + length - len(self._head)
        payload = self._manifest.payload
        parts = [self._head[offset : offset + length]] if start < 0 else []
        parts += self._read_payload(max(start, 0), min(stop, payload))
        if stop > payload:
            parts.append(bytes(self._digests[max(start - payload, 0) : stop - payload]))
        return b"".join(parts)

    def digests(self) -> dict[str, str]:
        """The SHA-256 in hex of each file hashed so far, by the name under which it arrives."""
        return self._manifest.named(bytes(self._digests))

    def check(self) -> None:
        """Raise TransferError if any file is no longer as it was when the transfer began."""
        if self._failure:
            raise self._failure
        for origin, before in self._origins:
            try:
                if fingerprint(os.stat(origin)) != before:
                    raise _fault(origin)
            except OSError as error:
                raise _fault(origin, error) from None

    def close(self) -> None:
        self._closed = True
        self._hasher.join()

    def _read_payload(self, start: int, stop: int) -> list[bytes]:
        parts = []
        for index, offset, length in self._manifest.pieces(start, stop):
            if cached := self._cache.get(index):
                parts.append(cached[offset : offset + length])
                if offset + length == len(cached):
                    del self._cache[index]
            else:
                parts.append(self._read_file(index, offset, length))
        return parts

    def _read_file(self, index: int, offset: int, length: int) -> bytes:
        origin, before = self._origins[index]
        try:
            # Without O_NONBLOCK, a file that has been replaced by a pipe would hang the open.
            fd = os.open(origin, os.O_RDONLY | os.O_NONBLOCK)
            try:
                data = read_at(fd, offset, length)
                # The fingerprint is checked after the read, so a match covers the bytes just read.
                same = len(data) == length and fingerprint(os.fstat(fd)) == before
            finally:
                os.close(fd)
        except OSError as error:
            raise _fault(origin, error) from None
        if not same:
            raise _fault(origin)
        return data

    def _sample_hash(self) -> bytes:
        """A hash of a fixed number of samples of the payload.

        It distinguishes most contents that have the same names and sizes, without reading them whole.
        """
        payload = self._manifest.payload
        hasher = sha256(struct.pack(">Q", len(self._head)))
        for number in range(SAMPLES):
            start = number * max(payload - SAMPLE_BYTES, 0) // (SAMPLES - 1)
            hasher.update(b"".join(self._read_payload(start, min(start + SAMPLE_BYTES, payload))))
        return hasher.digest()

    def _hash_files(self) -> None:
        cache_free = _CACHE_BYTES
        try:
            for index, file in enumerate(self._manifest.files):
                hasher = sha256()
                for offset in range(0, file.size, _HASH_STEP):
                    if self._closed:
                        return
                    data = self._read_file(index, offset, min(_HASH_STEP, file.size - offset))
                    hasher.update(data)
                    self.hashed += len(data)
                    if file.size <= min(_SMALL_FILE_BYTES, cache_free):
                        self._cache[index] = data
                        cache_free -= file.size
                self._digests += hasher.digest()
        except TransferError as error:
            self._failure = error


def _fault(origin: bytes, error: OSError | None = None) -> TransferError:
    if error is None:
        return TransferError(f"{shown(origin)} changed while it was being sent")
    if isinstance(error, FileNotFoundError):
        return TransferError(f"{shown(origin)} was removed while it was being sent")
    return TransferError(f"cannot read {shown(origin)}: {error.strerror}")


def _label(names: list[bytes]) -> str:
    label = listing(map(os.fsdecode, names), most=3).encode()
    if len(label) > MAX_LABEL_BYTES:
        label = label[: MAX_LABEL_BYTES - 3] + b"..."
    return label.decode(errors="ignore")
