"""A record of one node's decoding, packet by packet, for the testbed's report."""

from bisect import bisect_left
from collections import Counter
from struct import Struct
from typing import Any

from mwncast_node.coding import in_c
from mwncast_node.protocol.dataplane.batches import STEP, StepLog

POINTS = 1200
"""The backlog is thinned out to at most this many points."""
MAX_DATING = 1 << 32
"""Slots by which a packet may be dated back. Only a damaged announcement's speed could ask for more."""

_RECORD = Struct("5q")
_SLOT, _HEAD, _FRONT, _LATEST = 0, 1, 3, 4
"""A symbol's record: its slot, the highest head yet, the backlog and front after it, and the latest slot."""


@in_c
def records_of(log: StepLog, head: int, latest: int) -> bytes:
    """`head` and `latest` are those of the record before."""
    records = []
    for slot, end, backlog, front in STEP.iter_unpack(log):
        head, latest = max(head, end), max(latest, slot)
        records.append(_RECORD.pack(slot, head, backlog, front, latest))
    return b"".join(records)


@in_c
def packet_delays(
    history: bytearray, batch: bytes, first: int, count: int, speed: float
) -> tuple[list[int], int]:
    """The delays of a run of packets, and how many of the history's records no later packet needs.

    A packet enters with the first record whose head passes it, and leaves with the first whose front does.
    """
    entries, releases = list(_RECORD.iter_unpack(history)), list(_RECORD.iter_unpack(batch))
    delays, entry, release = [], 0, 0
    for number in range(first, first + count):
        while entry + 1 < len(entries) and entries[entry][_HEAD] <= number:
            entry += 1
        while release + 1 < len(releases) and releases[release][_FRONT] <= number:
            release += 1
        # Packets that came in during slots not heard are dated back at the window's speed.
        dating = round(min(MAX_DATING, max(0, entries[entry][_HEAD] - 1 - number) / speed))
        delays.append(releases[release][_LATEST] - entries[entry][_SLOT] + dating)
    return delays, entry


class Trace:
    """Delay runs from the slot in which the source took a packet in to the latest slot heard on release."""

    def __init__(self) -> None:
        self._delays: Counter[int] = Counter()
        self._history = bytearray()
        self._batch = b""
        """The records of recent symbols, and of the latest batch alone."""
        self._backlog: list[list[int]] = []
        self._stride = 1
        self._first_slot = self._slot = self._head = 0

    def on_symbols(self, log: StepLog) -> None:
        if not log:
            return
        self._batch = records_of(log, self._head, self._slot)
        self._history += self._batch
        fields = memoryview(self._batch).cast("q")
        slots, heads, backlogs, _, latest = (fields[at::5] for at in range(5))
        self._first_slot, self._slot, self._head = self._first_slot or slots[0], latest[-1], heads[-1]
        at = 0
        while at < len(latest):
            if not self._backlog or latest[at] >= self._backlog[-1][0] + self._stride:
                self._add_point(latest[at])
            point = self._backlog[-1]
            end = bisect_left(latest, point[0] + self._stride, at + 1)
            point[1], at = max(point[1], *backlogs[at:end]), end

    def _add_point(self, slot: int) -> None:
        self._backlog.append([slot, 0])
        if len(self._backlog) >= POINTS:
            pairs = zip(self._backlog[::2], self._backlog[1::2], strict=True)
            self._backlog = [[one[0], max(one[1], other[1])] for one, other in pairs]
            self._stride *= 2

    def on_released(self, first: int, count: int, speed: float) -> None:
        delays, spent = packet_delays(self._history, self._batch, first, count, speed)
        self._delays.update(delays)
        del self._history[: spent * _RECORD.size]

    def summary(self) -> dict[str, Any]:
        """`delays` pairs a delay in slots with its count; `backlog` a slot with the peak until the next."""
        return {
            "first_slot": self._first_slot,
            "last_slot": self._slot,
            "delays": sorted(self._delays.items()),
            "backlog": self._backlog,
        }
