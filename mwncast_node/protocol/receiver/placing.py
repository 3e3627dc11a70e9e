"""Which bytes of the content an undecoded packet holds, worked out from the equations that involve it.

Packets' headers are coded with their data, so each equation holds a known mix of them. The source mostly
sends bytes in order, and then one offset gives all the headers. That offset can be solved for, and every
equation tests it.
"""

from collections import defaultdict
from collections.abc import Sequence

from mwncast_node.coding import MAX_WINDOW, Row, combine
from mwncast_node.protocol.wire.packets import HEADER_SIZE, OFFSET_SIZE, headers

WITNESSES = 4
"""Equations that must agree on where a packet lies. One alone is fooled at worst once in 256 times."""
_SOLVED_FROM = 3
"""Equations that an offset is solved from. Fewer often have several solutions."""
_AS_BITS = b"0" + b"1" * 255
_PLUS = [bytes((value + addend) % 256 for value in range(256)) for addend in range(256)]


class Placer:
    """For packets of one size. An *origin* is the offset at which packet 0 would lie, were all in order."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._step = size - HEADER_SIZE
        self._origin: int | None = None
        self._earlier: list[Row] = []
        """Rows from earlier calls that may yet be witnesses."""
        self._expected = (0, 0, b"")
        """A stretch of headers: its first offset, the content's end, and the bytes."""

    def place(self, rows: Sequence[Row], before: int, end: int) -> list[tuple[int, Row]]:
        """The rows that start below `before` and whose packets surely follow on, with their first offsets.

        The other rows are only witnesses. The content stops at `end`.
        """
        stranded = [row for row in rows if row[0] < before]
        reach = max((first + count for first, count, _, _ in stranded), default=0)
        earlier = self._earlier
        self._earlier = [row for row in earlier + stranded if row[0] + row[1] > before]
        if not stranded:
            return []
        rows = earlier + [row for row in rows if row[0] < reach]
        base = min(row[0] for row in rows)
        # For each origin, bit masks of the packets that at least 1, 2 and so on of its rows involve.
        witnessed: defaultdict[int, list[int]] = defaultdict(lambda: [0] * WITNESSES)
        fitting = []
        for at, row in enumerate(rows):
            if (origin := self._origin_of(rows[at : at + _SOLVED_FROM], end)) is None:
                continue
            involved = int(row[2].translate(_AS_BITS)[::-1], 2) << row[0] - base
            masks = witnessed[origin]
            masks[:] = [mask | fewer & involved for fewer, mask in zip([-1, *masks], masks, strict=False)]
            if at >= len(earlier) and row[0] < before:
                fitting.append((origin, involved, row))
        placed = []
        for origin, involved, row in reversed(fitting):
            # A run's first packets have few witnesses. But one wrong header alone never passes the test.
            if (involved & ~witnessed[origin][-1]).bit_count() <= 1:
                witnessed[origin][-1] |= involved
                placed.append((origin + row[0] * self._step, row))
        return placed[::-1]

    def _origin_of(self, rows: Sequence[Row], end: int) -> int | None:
        """The origin that the first of these rows fits: the latest, or else one solved from them all."""
        if not self._fits(rows[0], self._origin, end):
            if len(rows) < _SOLVED_FROM or not self._fits(rows[0], origin := self._solve(rows), end):
                return None
            self._origin = origin
        return self._origin

    def _fits(self, row: Row, origin: int | None, end: int) -> bool:
        first, count, coefficients, payload = row
        if (
            origin is None
            or not 0 <= (offset := origin + first * self._step) < end - (count - 1) * self._step
        ):
            return False
        return combine(coefficients, self._headers(offset, count, end)) == payload[:HEADER_SIZE]

    def _headers(self, offset: int, count: int, end: int) -> bytes:
        start, known_end, stretch = self._expected
        at, askew = divmod(offset - start, self._step)
        if askew or known_end != end or not 0 <= at <= len(stretch) // HEADER_SIZE - count:
            stop = min(end, offset + 2 * MAX_WINDOW * self._step)
            at, stretch = 0, headers(offset, stop, self.size)
            self._expected = offset, end, stretch
        return stretch[at * HEADER_SIZE : (at + count) * HEADER_SIZE]

    def _solve(self, rows: Sequence[Row]) -> int | None:
        """Find the offset a byte at a time from the lowest, whose carries are then known.

        One sum tries all 256 values of a byte: each packet stands in it as what its own byte would be.
        """
        base, step, offset = rows[0][0], self._step, 0
        for place in range(OFFSET_SIZE):
            values = set(range(256))
            for first, count, coefficients, payload in rows:
                start = offset + (first - base) * step
                tried = [_PLUS[at >> 8 * place & 255] for at in range(start, start + count * step, step)]
                sums, heard = combine(coefficients, b"".join(tried)), payload[OFFSET_SIZE - 1 - place]
                if not (values := {value for value in values if sums[value] == heard}):
                    return None
            offset += min(values) << 8 * place
        return offset - base * step
