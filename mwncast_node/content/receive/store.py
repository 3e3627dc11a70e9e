"""The receiver's store: a front that never blocks the event loop, and a worker thread for the disk."""

import errno
import os
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from operator import itemgetter
from pathlib import Path

from mwncast_node.content import disk
from mwncast_node.content.manifest import STATE_FOLDER, file_count, shown
from mwncast_node.content.receive.claims import EarlierClaims, FolderClaim
from mwncast_node.content.receive.journal import check_state_folder
from mwncast_node.content.receive.writer import MAX_TRIES, TransferWriter
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol.wire.frames import Offer
from mwncast_node.ranges import RangeSet
from mwncast_node.text import printable

# Writes are batched up to this many bytes or seconds. A killed process loses at most one batch.
_BATCH_BYTES = 1 << 20
_BATCH_SECONDS = 0.02

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
# What comes of removing a staged folder, or of putting something of another type in a staged file's place.
_STATE_DISTURBED = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENXIO, errno.ESTALE)

Piece = tuple[int, bytes]


def prepare_out(out: Path) -> None:
    """Make the output folder if need be. Raises InputError if files cannot be written there."""
    try:
        _make_folder(out)
        check_state_folder(out / STATE_FOLDER)
        os.listdir(out)
        # Permission bits do not tell of read-only mounts, or of folders like /proc.
        with tempfile.NamedTemporaryFile(dir=out, prefix=f"{STATE_FOLDER}-"):
            pass
    except FileExistsError:
        raise InputError(f"cannot write to {printable(str(out))}: it is not a folder") from None
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and error.errno in _DISK_FULL and (out / STATE_FOLDER).is_dir():
            # Removing leftovers may make room.
            return
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"cannot write to {printable(str(out))}: {cause}") from None


def _make_folder(folder: Path) -> None:
    """Make a folder and its parents so that a power cut cannot lose them, and with them what they hold."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for each in new:
        with suppress(PermissionError):
            parent = os.open(each.parent, os.O_RDONLY | os.O_DIRECTORY)
            try:
                disk.sync({(parent, b".")})
            finally:
                os.close(parent)


class _StoreClosed(Exception):
    """Unwinds the worker out of a long step."""


class FileStore:
    """The `ContentStore` for a folder on disk. Open a new one whenever a source starts or restarts.

    Only `join` waits for the disk. `wake` is called from the worker thread whenever `poll` has something new
    to say. `earlier` are the claims of the stores that this receiver has open in the same folder.
    """

    def __init__(
        self,
        out: Path,
        offer: Offer,
        overwrite: bool = False,
        wake: Callable[[], None] = lambda: None,
        earlier: Sequence[FolderClaim] = (),
        on_close: Callable[["FileStore"], None] = lambda store: None,
    ) -> None:
        self.written = 0
        """Once done: how many files were put in place."""
        self.left_alone = 0
        """Once done: how many were there already, identical."""
        self.held = RangeSet()
        self.resumed: int | None = None
        self.claim = FolderClaim(offer, offer.payload)
        self._out, self._offer, self._overwrite, self._wake = out, offer, overwrite, wake
        self._count = file_count(offer)
        self._earlier = EarlierClaims(earlier, self._pause)
        self._on_close = on_close
        self._writer: TransferWriter | None = None

        # Each of these is written by one thread only, or is a deque, so no lock is needed.
        self._pieces: deque[Piece] = deque()
        self._accepted = self._taken = self._stored = 0
        self._held_changes: deque[tuple[bool, int, int]] = deque()
        self._outcome: Exception | bool = False
        self._found: int | None = None
        self._has_writes, self._flush_now = threading.Event(), threading.Event()
        self._worker = threading.Thread(target=self._run, name="mwncast-store", daemon=True)
        self._worker.start()

    @property
    def backlog(self) -> int:
        """Bytes accepted by `write` that still wait in memory."""
        return self._accepted - self._stored

    @property
    def hashed(self) -> int:
        """Bytes hashed so far. It shows progress while a store that holds everything is not yet done."""
        return self._writer.hashed if self._writer else 0

    @property
    def files(self) -> dict[str, str]:
        """Once done: each file's SHA-256 in hex, by its name under the output folder."""
        return self._writer.files() if self._writer else {}

    def write(self, offset: int, data: bytes) -> None:
        """Take whichever of these bytes are inside the content and not yet held."""
        if self._held_changes:
            self._apply_held_changes()
        if self._outcome or self._closing:
            return
        for start, stop in self.held.gaps(max(offset, 0), min(offset + len(data), self._offer.size)):
            self.held.add(start, stop)
            self._accepted += stop - start
            self._pieces.append((start, bytes(data[start - offset : stop - offset])))
            if not self._has_writes.is_set():
                self._has_writes.set()
            urgent = self._accepted - self._taken >= _BATCH_BYTES or self.held.total == self._offer.size
            if (urgent or start < self._offer.manifest) and not self._flush_now.is_set():
                self._flush_now.set()

    def poll(self) -> bool:
        """Whether everything is verified and in place. Raises MwncastError if it never will be."""
        outcome, found = self._outcome, self._found
        self._apply_held_changes()
        self.resumed = found
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def close(self) -> None:
        """Have the worker write out what is waiting and stop, keeping what a later run can resume from."""
        if not self._closing:
            self._on_close(self)
        self.claim.closing = True
        self._has_writes.set()
        self._flush_now.set()

    def join(self) -> None:
        """Wait until a store that was closed has finished with the disk."""
        self._worker.join()

    @property
    def running(self) -> bool:
        return self._worker.is_alive()

    @property
    def _closing(self) -> bool:
        return self.claim.closing

    def _apply_held_changes(self) -> None:
        while self._held_changes:
            held, start, stop = self._held_changes.popleft()
            (self.held.add if held else self.held.remove)(start, stop)

    # The rest runs on the worker thread.

    def _queue_held_change(self, held: bool, start: int, stop: int) -> None:
        self._held_changes.append((held, start, stop))

    def _check_cancelled(self) -> None:
        # Queued writes are finished first, so that a later run can resume from them.
        if self._closing and not self.backlog:
            raise _StoreClosed

    def _pause(self) -> None:
        if self._closing:
            raise _StoreClosed
        time.sleep(_BATCH_SECONDS)

    def _run(self) -> None:
        outcome: Exception | bool = False
        try:
            self.left_alone = self._receive().left_alone
        except _StoreClosed:
            pass
        except OSError as error:
            outcome = self._explain(error)
        except Exception as error:
            outcome = error
        else:
            self.written = self._count - self.left_alone
            self._queue_held_change(True, 0, self._offer.size)
            outcome = True
        self.claim.ended = True
        self._outcome = outcome
        self._pieces.clear()
        self._stored = self._accepted
        if not self._closing:
            self._wake()

    def _receive(self) -> TransferWriter:
        """If the partial state is disturbed meanwhile, start again from what is left of it."""
        tries = 0
        while True:
            writer = self._open()
            try:
                self._assemble(writer)
                return writer
            except OSError as error:
                tries += 1
                if error.errno not in _STATE_DISTURBED or tries == MAX_TRIES:
                    raise
            finally:
                writer.close()
            self._stored = self._taken
            self._queue_held_change(False, 0, self._offer.size)

    def _open(self) -> TransferWriter:
        _make_folder(self._out)
        writer = self._writer = TransferWriter(
            self._out,
            self._offer,
            self._overwrite,
            self._queue_held_change,
            self._check_cancelled,
            self.claim,
            self._earlier,
        )
        # The manifest and the digests are always fetched again, because the content's identity does not cover
        # all of either.
        head, journal = self._offer.manifest, writer.journal
        for start, stop in sorted((*journal.staged, *journal.spooled)):
            self._queue_held_change(True, head + start, head + stop)
        if self._found is None:
            self._found = journal.staged.total + journal.spooled.total
        if not self._closing:
            self._wake()
        return writer

    def _assemble(self, writer: TransferWriter) -> None:
        while not writer.placed:
            self._check_cancelled()
            if not (writer.busy or self._closing):
                self._has_writes.wait(_BATCH_SECONDS if writer.verified else None)
                self._flush_now.wait(_BATCH_SECONDS)
            self._has_writes.clear()
            self._flush_now.clear()
            batch = [self._pieces.popleft() for _ in range(len(self._pieces))]
            self._taken += sum(len(data) for _, data in batch)
            for offset, data in _coalesce(batch):
                writer.write(offset, data)
                self._stored += len(data)
            writer.work()
            if self._held_changes and not self._closing:
                self._wake()

    def _explain(self, error: OSError) -> TransferError:
        out = printable(str(self._out))
        if error.errno in _DISK_FULL:
            return TransferError(f"the disk that holds {out} is full: make room and run again to resume")
        name = f"{shown(os.fsencode(error.filename))} in " if error.filename else "to "
        return TransferError(f"cannot write {name}{out}: {error.strerror}")


class OutputFolder:
    """Opens one receiver's stores, so that each knows of those before it."""

    def __init__(self, out: Path, overwrite: bool = False, wake: Callable[[], None] = lambda: None) -> None:
        self.path = out
        self._overwrite, self._wake = overwrite, wake
        self._stores: list[FileStore] = []
        self._closed_last: FileStore | None = None

    def open(self, offer: Offer) -> FileStore:
        self._stores = [store for store in self._stores if store.running]
        earlier = [store.claim for store in self._stores]
        store = FileStore(self.path, offer, self._overwrite, self._wake, earlier, self._on_close)
        self._stores.append(store)
        return store

    @property
    def files(self) -> dict[str, str]:
        """Those of the transfer that was left last, which is the one that a receiver's result describes."""
        return self._closed_last.files if self._closed_last else {}

    def close(self) -> None:
        """Close every store, and wait for the disk."""
        for store in self._stores:
            store.close()
        for store in self._stores:
            store.join()

    def _on_close(self, store: FileStore) -> None:
        self._closed_last = store


def _coalesce(batch: list[Piece]) -> Iterator[Piece]:
    """Empty the batch in order of offset, joining small neighbours: each piece costs several system calls."""
    batch.sort(key=itemgetter(0), reverse=True)
    while batch:
        start, data = batch.pop()
        parts, stop = [data], start + len(data)
        while batch and batch[-1][0] == stop and stop + len(batch[-1][1]) - start <= _BATCH_BYTES:
            parts.append(batch.pop()[1])
            stop += len(parts[-1])
        yield start, b"".join(parts)
