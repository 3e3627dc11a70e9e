"""Files and folders at the source, as one run of bytes: manifest, payload, digests."""

import os
import struct
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from itertools import islice
from pathlib import Path

from mwncast_node.content import manifest
from mwncast_node.content.disk import fingerprint, read_at
from mwncast_node.content.manifest import DIGEST_BYTES, IDENTITY_BYTES, Manifest, shown
from mwncast_node.content.send.read_ahead import ReadAhead
from mwncast_node.content.send.scan import Origin, Scan
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol.wire.frames import Kind, Offer
from mwncast_node.text import listing

SAMPLES = 32
SAMPLE_BYTES = 256
MAX_LABEL_BYTES = 100
CLOSE_TIMEOUT = 5.0
"""Seconds that `close` waits for a read. One from a dead network mount may never return."""
_HASH_STEP = 1 << 20
# The most that is fetched before any of it can be sent.
_CHUNK_BYTES = 1 << 20
_CHUNK_FILES = 256
# Opening a small file costs more than reading it, so the hashing thread caches small files until they are
# first sent.
_SMALL_FILE_BYTES = 16 << 10
_CACHE_BYTES = 32 << 20


class FileReader:
    """The `ContentReader` for paths on disk. A thread hashes the files while they are being sent.

    `read` and `digests` never wait for the disk. Making a reader, `check` and `close` do.
    """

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
        self._tail = len(self._head) + payload
        self._ahead = ReadAhead(self._fetch, self._tail)

    def read(self, offset: int, length: int) -> bytes:
        """The bytes from `offset` on, as far as the disk and the hashing have got. That may be none."""
        if self._failure:
            raise self._failure
        stop, tail = offset + length, self._tail
        data = self._ahead.read(offset, min(stop, tail)) if offset < min(stop, tail) else b""
        if offset + len(data) >= tail:
            data += self._digests[max(offset - tail, 0) : stop - tail]
        return data

    def digests(self) -> dict[str, str]:
        """The SHA-256 in hex of each file hashed so far, by the name under which it arrives."""
        return self._manifest.named(bytes(self._digests))

    def check(self) -> None:
        """Raise TransferError if any file is no longer as it was when the transfer began."""
        if self._failure:
            raise self._failure
        for index, origin in enumerate(self._origins):
            try:
                status = os.stat(origin.path)
            except OSError as error:
                raise _fault(origin.path, error) from None
            if fingerprint(status) != origin.fingerprint:
                raise _fault(origin.path)
            # Either the file system has renumbered the file, or another of the same size and times has
            # replaced it. Only the bytes can tell.
            digest = self._digests[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES]
            if status.st_ino != origin.inode and digest:
                hasher = sha256()
                for data in self._read_whole(index):
                    hasher.update(data)
                if hasher.digest() != digest:
                    raise _fault(origin.path)

    def close(self) -> None:
        self._closed = True
        self._ahead.close()
        deadline = time.monotonic() + CLOSE_TIMEOUT
        for thread in (self._hasher, self._ahead.thread):
            thread.join(max(deadline - time.monotonic(), 0))

    def _fetch(self, start: int, stop: int) -> bytes:
        """The first chunk of a range of the manifest and payload."""
        stop, head = min(stop, start + _CHUNK_BYTES), len(self._head)
        parts = [self._head[start:stop]] if start < head else []
        parts += islice(self._read_payload(max(start - head, 0), stop - head), _CHUNK_FILES)
        return b"".join(parts)

    def _read_payload(self, start: int, stop: int) -> Iterator[bytes]:
        for index, offset, length in self._manifest.pieces(start, stop):
            if cached := self._cache.get(index):
                if offset + length == len(cached):
                    del self._cache[index]
                yield cached[offset : offset + length]
            else:
                with _opened(self._origins[index]) as fd:
                    data = _read_unchanged(self._origins[index], fd, offset, length)
                yield data

    def _read_whole(self, index: int) -> Iterator[bytes]:
        """One descriptor serves throughout, so the pieces are of one file even if its name is taken over."""
        origin, size = self._origins[index], self._manifest.files[index].size
        if size:
            with _opened(origin) as fd:
                for offset in range(0, size, _HASH_STEP):
                    yield _read_unchanged(origin, fd, offset, min(_HASH_STEP, size - offset))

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
                for data in self._read_whole(index):
                    if self._closed:
                        return
                    hasher.update(data)
                    self.hashed += len(data)
                    if file.size <= min(_SMALL_FILE_BYTES, cache_free):
                        self._cache[index] = data
                        cache_free -= file.size
                self._digests += hasher.digest()
        except TransferError as error:
            self._failure = error


@contextmanager
def _opened(origin: Origin) -> Iterator[int]:
    try:
        # Without O_NONBLOCK, a file that has been replaced by a pipe would hang the open.
        fd = os.open(origin.path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            yield fd
        finally:
            os.close(fd)
    except OSError as error:
        raise _fault(origin.path, error) from None


def _read_unchanged(origin: Origin, fd: int, offset: int, length: int) -> bytes:
    data = read_at(fd, offset, length)
    # The fingerprint is checked after the read, so a match covers the bytes just read.
    if len(data) < length or fingerprint(os.fstat(fd)) != origin.fingerprint:
        raise _fault(origin.path)
    return data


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
