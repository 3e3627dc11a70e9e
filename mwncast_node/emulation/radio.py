"""Makes a node behave as the paper's radio: lossy links, one channel at a time, deaf while it sends."""

import heapq
from collections.abc import Callable, Sequence
from itertools import count, groupby

from mwncast_node.emulation.links import Link
from mwncast_node.errors import InputError
from mwncast_node.planning.model import Topology
from mwncast_node.protocol.machine import NEVER
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL, ControlFrame, Frame
from mwncast_node.text import listing

MAX_IDS = 1 << 14
MAX_DELAYED = 1 << 15


class EmulatedRadio:
    def __init__(self, topology: Topology, name: str, seed: int, tuned: Callable[[int], int | None]) -> None:
        nodes = (topology.source, *topology.receivers)
        if name not in nodes:
            raise InputError(f"--emulate has no node {name!r}: give --name as one of {listing(nodes)}")
        self._topology = topology
        self._name = name
        self._seed = seed
        self._tuned = tuned
        self._others = set(nodes) - {name}
        self._links: dict[str, Link] = {}
        self._by_id: dict[int, Link] = {}
        self._slow = topology.conditions.delay > 0 or topology.conditions.jitter > 0
        self._delayed: list[tuple[float, int, Frame]] = []
        self._order = count()
        self.started_at: float | None = None
        """When the first symbol was on the air, which is where a topology's timed events count from."""

    def admit(self, frames: Sequence[Frame], now: float) -> list[Frame]:
        """The frames that this node hears now. Those that a link delays come out of `release`."""
        heard = []
        for frame in frames:
            if isinstance(frame, ControlFrame):
                link = self._meet(frame)
                elapsed = 0.0 if self.started_at is None else now - self.started_at
                if not (link and link.passes_control(frame.slot, frame.serial, elapsed)):
                    continue
                draw = frame.serial
            else:
                link = self._by_id.get(frame.sender)
                if self.started_at is None:
                    self.started_at = now
                if not (link and link.passes(frame.slot, now - self.started_at)):
                    continue
                draw = frame.slot
            listening = self._tuned(frame.slot) if frame.slot else 0
            if listening != frame.channel % REPORT_CHANNEL:
                continue
            if not self._slow:
                heard.append(frame)
            elif len(self._delayed) < MAX_DELAYED:
                heapq.heappush(self._delayed, (now + link.latency(draw), next(self._order), frame))
        return heard

    def release(self, now: float) -> list[list[Frame]]:
        """Delayed frames that are due, in batches of one channel."""
        due = []
        while self._delayed and self._delayed[0][0] <= now:
            due.append(heapq.heappop(self._delayed)[2])
        return [list(batch) for _, batch in groupby(due, key=lambda frame: frame.channel)]

    def deadline(self) -> float:
        return self._delayed[0][0] + 0.001 if self._delayed else NEVER

    def _meet(self, frame: ControlFrame) -> Link | None:
        if frame.name not in self._others:
            return None
        if frame.name not in self._links:
            self._links[frame.name] = Link(self._topology, frame.name, self._name, self._seed)
        if len(self._by_id) >= MAX_IDS:
            self._by_id.clear()
        self._by_id[frame.sender] = link = self._links[frame.name]
        return link
