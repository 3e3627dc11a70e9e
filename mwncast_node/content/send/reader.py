"""Files and folders at the source, as one run of bytes: manifest, payload, digests, index."""

import os
import struct
import time
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path

from mwncast_node.content import manifest
from mwncast_node.content.attributes import EarlierBatch
from mwncast_node.content.chunks import ChunkTable, chunk_bits_for
from mwncast_node.content.disk import fingerprint
from mwncast_node.content.manifest import IDENTITY_BYTES, Manifest
from mwncast_node.content.send.origins import fault, read_range, read_small
from mwncast_node.content.send.read_ahead import ReadAhead
from mwncast_node.content.send.scan import EVERYTHING, FileSelection, Scan
from mwncast_node.content.send.survey import Survey
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol.storage import Surveyed
from mwncast_node.protocol.wire.frames import Index, Kind, Offer
from mwncast_node.protocol.wire.limits import DIGEST_BYTES
from mwncast_node.ranges import Range
from mwncast_node.text import listing

SAMPLES = 32
SAMPLE_BYTES = 256
MAX_LABEL_BYTES = 100
CLOSE_TIMEOUT = 5.0
"""Seconds that `close` waits for a read. One from a dead network mount may never return."""


class FileReader:
    """The `IndexedReader` for paths on disk. Threads hash the files while they are being sent.

    Making a reader, `digests`, `check` and `close` wait for the disk. Nothing else does.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        selection: FileSelection = EVERYTHING,
        earlier: Sequence[EarlierBatch] = (),
    ) -> None:
        scan = Scan(paths, selection)
        self.warnings = scan.warnings
        self.has_device = any(origin.fingerprint is None for origin in scan.origins)
        self._origins = scan.origins
        self._manifest = Manifest(scan.entries, selection.archive)
        self._head, table_id = self._manifest.encode()
        scan.attributes.earlier = list(earlier)
        self._attributes = scan.attributes.encode(self._manifest)
        payload = self._manifest.payload
        if max(len(self._head), len(self._attributes)) > manifest.MAX_MANIFEST_BYTES:
            raise InputError(f"the list of files is over {manifest.MAX_MANIFEST_BYTES} bytes; send fewer")
        if payload > manifest.MAX_PAYLOAD_BYTES:
            raise InputError(f"a transfer may hold at most {manifest.MAX_PAYLOAD_BYTES} bytes")
        try:
            identity = table_id + self._sample_hash()
        except TransferError as error:
            raise InputError(str(error)) from None
        chunks = ChunkTable(self._manifest, bits := chunk_bits_for(payload))
        self.offer = Offer(
            Kind.FILES,
            size=len(self._head) + payload + DIGEST_BYTES * len(self._origins),
            manifest=len(self._head),
            payload=payload,
            identity=identity[:IDENTITY_BYTES],
            label=_label(scan.names),
            index=Index(len(self._attributes), chunks.count, bits, sum(each.holes for each in scan.origins)),
        )
        self._survey = Survey(chunks, scan.origins)
        self._tail = len(self._head) + payload
        self._ahead = ReadAhead(self._fetch, self._tail)

    def read(self, offset: int, length: int) -> bytes | memoryview:
        """The bytes from `offset` on, as far as the disk and the hashing have got. That may be none."""
        survey, offer = self._survey, self.offer
        if survey.failure:
            raise survey.failure
        if offset < offer.manifest:
            return self._head[offset : offset + length]
        if offset < self._tail:
            return self._ahead.read(offset, min(offset + length, self._tail))
        if offset < offer.attributes_at:
            survey.want_sha256()
            return survey.sha256[offset - self._tail : offset - self._tail + length]
        if offset < offer.pages_at:
            return self._attributes[offset - offer.attributes_at : offset - offer.attributes_at + length]
        return bytes(survey.pages[offset - offer.pages_at : offset - offer.pages_at + length])

    def surveyed(self) -> Surveyed:
        survey, head = self._survey, self.offer.manifest
        reached, pages = survey.reached, len(survey.pages)
        zeros = [survey.zeros.popleft() for _ in range(len(survey.zeros))]
        return Surveyed(head + reached, self.offer.pages_at + pages, [(head + a, head + b) for a, b in zeros])

    def expect(self, ranges: Sequence[Range]) -> None:
        self._ahead.expect(ranges)

    def want_sha256(self) -> None:
        self._survey.want_sha256()

    def digests(self, wait: bool = True) -> dict[str, str]:
        """Each file's SHA-256 in hex, by the name under which it arrives. Empty if they cannot be had."""
        if wait:
            self._survey.want_sha256()
            self._survey.threads[-1].join()
        return self._manifest.named(self._survey.sha256[:-DIGEST_BYTES])

    def check(self) -> None:
        """Raise TransferError if any file is no longer as it was when the transfer began."""
        if self._survey.failure:
            raise self._survey.failure
        for number, origin in enumerate(self._origins):
            try:
                status = os.stat(origin.path)
            except OSError as error:
                raise fault(origin, error) from None
            if origin.fingerprint and fingerprint(status) != origin.fingerprint:
                raise fault(origin)
            # Either the file system has renumbered the file, or another of the same size and times has
            # replaced it. Only the bytes can tell.
            if status.st_ino != origin.inode and not self._survey.matches(number):
                raise fault(origin)

    def close(self) -> None:
        self._survey.close()
        self._ahead.close()
        deadline = time.monotonic() + CLOSE_TIMEOUT
        for thread in (*self._survey.threads, self._ahead.thread):
            thread.join(max(deadline - time.monotonic(), 0))

    def _fetch(self, start: int, stop: int) -> bytes:
        """The first part of a range of the content that lies in the payload."""
        start, stop = start - len(self._head), stop - len(self._head)
        if start in self._survey.cache:
            return self._survey.cache.pop(start)
        number, offset, length = next(self._manifest.pieces(start, stop))
        if not offset and (data := read_small(self._origins, self._manifest.starts, number, stop)[1]):
            return data
        return read_range(self._origins[number], offset, length)

    def _sample_hash(self) -> bytes:
        """A hash of a fixed number of samples of the payload.

        It distinguishes most contents that have the same names and sizes, without reading them whole.
        """
        payload = self._manifest.payload
        hasher = sha256(struct.pack(">Q", len(self._head)))
        for sample in range(SAMPLES):
            start = sample * max(payload - SAMPLE_BYTES, 0) // (SAMPLES - 1)
            for number, offset, length in self._manifest.pieces(start, min(start + SAMPLE_BYTES, payload)):
                hasher.update(read_range(self._origins[number], offset, length))
        return hasher.digest()


def _label(names: list[bytes]) -> str:
    label = listing(map(os.fsdecode, names), most=3).encode()
    if len(label) > MAX_LABEL_BYTES:
        label = label[: MAX_LABEL_BYTES - 3] + b"..."
    return label.decode(errors="ignore")
