"""Payload that came before the manifest, kept on disk until it is known which files it belongs to."""

from collections.abc import Callable

from mwncast_node.content import disk
from mwncast_node.content.receive.journal import Location, ResumeJournal

# Each segment is removed as soon as it has been staged, so little data is ever on the disk twice.
SEGMENT_BYTES = 16 << 20
_MOVE_STEP = 2 << 20


class Spool:
    def __init__(self, journal: ResumeJournal) -> None:
        self._journal = journal

    def write(self, start: int, data: memoryview) -> None:
        while data:
            number, offset = divmod(start, SEGMENT_BYTES)
            part, data = data[: SEGMENT_BYTES - offset], data[SEGMENT_BYTES - offset :]
            disk.save(self._segment(number), offset, part)
            self._journal.mark(Location.SPOOLED, start, start + len(part))
            start += len(part)

    def move_some(self, stage: Callable[[int, memoryview], None], lose: Callable[[int, int], None]) -> None:
        """Hand the lowest spooled bytes to `stage`, or their range to `lose` if the disk lacks them."""
        spooled = self._journal.spooled
        first = next(iter(spooled))[0]
        number = first // SEGMENT_BYTES
        base = number * SEGMENT_BYTES
        for start, stop in spooled.within(first, min(first + _MOVE_STEP, base + SEGMENT_BYTES)):
            data = disk.load(self._segment(number), start - base, stop - start)
            if len(data) == stop - start:
                stage(start, memoryview(data))
            else:
                lose(start, stop)
            for unwanted in spooled.within(start, stop):
                self._journal.mark(Location.NOWHERE, *unwanted)
        if not spooled.within(base, base + SEGMENT_BYTES):
            self._journal.commit()
            disk.discard(self._segment(number))

    def _segment(self, number: int) -> disk.PathAt:
        return self._journal.fd, b"early.%d" % number
