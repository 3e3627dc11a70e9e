"""A set of integers, kept as sorted half-open ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Range = tuple[int, int]


class RangeSet:
    """Iterates as `(start, stop)` pairs in order; `len` counts the pairs and `total` the integers."""

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        # Starts at even positions and stops at odd ones, so a position's parity says "inside".
        self._edges: list[int] = []
        self.total = 0
        for start, stop in ranges:
            self.add(start, stop)

    def add(self, start: int, stop: int) -> None:
        self._paint(start, stop, inside=True)

    def remove(self, start: int, stop: int) -> None:
        self._paint(start, stop, inside=False)

    def within(self, start: int, stop: int) -> list[Range]:
        """The parts of [start, stop) that are in the set."""
        return self._cut(start, stop, inside=True)

    def gaps(self, start: int, stop: int) -> list[Range]:
        """The parts of [start, stop) that are not in the set."""
        return self._cut(start, stop, inside=False)

    def reach(self, start: int) -> int:
        """The first integer from `start` on that is not in the set."""
        at = bisect_right(self._edges, start)
        return self._edges[at] if at % 2 else start

    def following(self, start: int) -> Range | None:
        """The first range that has anything from `start` on, cut to begin no earlier."""
        at = bisect_right(self._edges, start)
        if at % 2:
            return start, self._edges[at]
        return (self._edges[at], self._edges[at + 1]) if at < len(self._edges) else None

    def onward(self, start: int) -> Iterator[Range]:
        """The ranges from `start` on, the first of them cut to begin no earlier."""
        while found := self.following(start):
            yield found
            start = found[1]

    def _paint(self, start: int, stop: int, inside: bool) -> None:
        if start < stop:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, stop)
            if low == high and low % 2 == inside:
                return
            old, new = self._edges[low:high], [start] * (low % 2 != inside) + [stop] * (high % 2 != inside)
            self._edges[low:high] = new
            # The total is the sum of the stops less the sum of the starts.
            change = sum(new[1::2]) - sum(new[::2]) - sum(old[1::2]) + sum(old[::2])
            self.total += -change if low % 2 else change

    def _cut(self, start: int, stop: int, inside: bool) -> list[Range]:
        if start >= stop:
            return []
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, stop)
        if low == high:
            return [(start, stop)] if low % 2 == inside else []
        edges = [start, *self._edges[low:high], stop][low % 2 != inside :]
        return list(zip(edges[::2], edges[1::2], strict=False))

    def __iter__(self) -> Iterator[Range]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RangeSet) and self._edges == other._edges

    def __repr__(self) -> str:
        return f"RangeSet({list(self)})"
