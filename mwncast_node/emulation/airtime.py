"""Who used a shared channel, when, and for which kind of frame."""

from collections import Counter
from collections.abc import Iterator
from math import inf

from mwncast_node.protocol.wire.datagrams import Datagram
from mwncast_node.protocol.wire.frames import ControlFrame, SymbolFrame, parse_one

INTERVAL = 0.01
"""Seconds. Frames are counted in the interval in which they begin."""
SYMBOL, ENCRYPTED, OTHER = "symbol", "encrypted", "other"


def kind_of(datagram: Datagram) -> str:
    """A control frame goes by its body's name in lower case, such as "announce" or "report"."""
    frame = parse_one(datagram)
    if isinstance(frame, ControlFrame):
        return type(frame.body).__name__.lower()
    if isinstance(frame, SymbolFrame):
        return SYMBOL
    return OTHER if frame is None else ENCRYPTED


class AirTime:
    """Frames and their seconds on the air, preambles included, and the gaps between them not."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        """Frames that each sender's queue dropped."""
        self._used: dict[tuple[int, str, str], tuple[int, float]] = {}

    def add(self, time: float, sender: str, kind: str, seconds: float) -> None:
        key = (int(time / INTERVAL), sender, kind)
        frames, before = self._used.get(key, (0, 0.0))
        self._used[key] = (frames + 1, before + seconds)

    def copy(self) -> "AirTime":
        copied = AirTime()
        copied.dropped, copied._used = self.dropped.copy(), self._used.copy()
        return copied

    def totals(self, start: float = -inf, end: float = inf) -> dict[tuple[str, str], tuple[int, float]]:
        """Frames and seconds by (sender, kind)."""
        totals: dict[tuple[str, str], tuple[int, float]] = {}
        for (interval, sender, kind), (frames, seconds) in self._used.items():
            if start < (interval + 1) * INTERVAL - 1e-9 and interval * INTERVAL < end - 1e-9:
                before = totals.get((sender, kind), (0, 0.0))
                totals[sender, kind] = (before[0] + frames, before[1] + seconds)
        return dict(sorted(totals.items()))

    def frames(
        self, sender: str | None = None, kind: str | None = None, start: float = -inf, end: float = inf
    ) -> int:
        return sum(frames for frames, _ in self._matching(sender, kind, start, end))

    def seconds(
        self, sender: str | None = None, kind: str | None = None, start: float = -inf, end: float = inf
    ) -> float:
        return sum(seconds for _, seconds in self._matching(sender, kind, start, end))

    def control_share(self, start: float, end: float) -> float:
        """Air time of everything but symbols, all senders together, as a share of this period."""
        return (self.seconds(start=start, end=end) - self.seconds(None, SYMBOL, start, end)) / (end - start)

    def _matching(
        self, sender: str | None, kind: str | None, start: float, end: float
    ) -> Iterator[tuple[int, float]]:
        for (who, what), used in self.totals(start, end).items():
            if sender in (None, who) and kind in (None, what):
                yield used
