"""Payload that came before the manifest, kept on disk until it is known which files it belongs to."""

from collections.abc import Callable

from mwncast_node.content import disk
from mwncast_node.content.receive.journal import ResumeJournal, Where

# Each segment is removed as soon as it has been moved, so the disk never holds much twice.
SEGMENT_BYTES = 16 << 20
_MOVE_STEP = 2 << 20


class Spool:
    def __init__(self, partial: ResumeJournal) -> None:
        self._partial = partial

    def write(self, start: int, data: memoryview) -> None:
        while data:
            number, offset = divmod(start, SEGMENT_BYTES)
            part, data = data[: SEGMENT_BYTES - offset], data[SEGMENT_BYTES - offset :]
            disk.save(self._segment(number), offset, part)
            self._partial.mark(Where.EARLY, start, start + len(part))
            start += len(part)

    def move_some(self, stage: Callable[[int, memoryview], None], lose: Callable[[int, int], None]) -> None:
        """Hand the lowest spooled bytes to `stage`, or their range to `lose` if the disk lacks them."""
        early = self._partial.early
        first = next(iter(early))[0]
        number = first // SEGMENT_BYTES
        base = number * SEGMENT_BYTES
        for start, stop in early.within(first, min(first + _MOVE_STEP, base + SEGMENT_BYTES)):
            data = disk.load(self._segment(number), start - base, stop - start)
            if len(data) == stop - start:
                stage(start, memoryview(data))
            else:
                lose(start, stop)
            for unwanted in early.within(start, stop):
                self._partial.mark(Where.NOWHERE, *unwanted)
        if not early.within(base, base + SEGMENT_BYTES):
            self._partial.commit()
            disk.discard(self._segment(number))

    def _segment(self, number: int) -> disk.Spot:
        return self._partial.fd, b"early.%d" % number
