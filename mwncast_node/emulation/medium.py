"""One 802.11 channel that a topology's nodes share, as a simulation of its own with no clock and no I/O.

Each node is a station with a queue. A station counts down a random backoff while it senses no frame, then
broadcasts. It senses the nodes that have a link to it, and the rest are hidden. A station that is not sending
locks on to the first frame that reaches it. Any other frame in the air adds to the noise, so a strong frame
may survive a weak one.
"""

import heapq
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count, pairwise
from math import inf, log
from random import Random
from typing import Any, Generic, NamedTuple, TypeVar

from mwncast_node.emulation import phy
from mwncast_node.emulation.links import Link
from mwncast_node.emulation.phy import Air
from mwncast_node.planning.model import Topology

T = TypeVar("T")

HOST_JITTER = 0.001
"""A frame takes up to this many seconds to reach its queue. Otherwise nodes that answer the same frame would
always collide."""
SENSE_DELAY = 4e-6
"""Seconds before a frame can be sensed. Stations that begin within it of each other collide."""


def linked_pairs(topology: Topology) -> list[tuple[str, str]]:
    """Each (sender, receiver) that has a link at some time."""
    changed = ((change.sender, change.receiver) for change in topology.conditions.changes)
    return sorted({*topology.links, *changed})


class Delivery(NamedTuple, Generic[T]):
    sender: str
    receiver: str
    payload: T


@dataclass(slots=True)
class _Signal:
    """A frame as one station gets it. `power` is in units of the noise."""

    start: float
    end: float
    power: float
    luck: float
    overlaps: list["_Signal"] = field(default_factory=list)


@dataclass(slots=True)
class _RadioLink:
    to: "_Station"
    link: Link
    snrs: list[float]
    """The mean SNR during each of the link's periods, or 0 while it is down."""
    gain: float = 1.0
    luck: float | None = None


@dataclass(slots=True)
class _Station:
    name: str
    backoffs: Random
    host: Random
    paths: list[_RadioLink] = field(default_factory=list)
    queue: deque[tuple[float, int, Any]] = field(default_factory=deque)
    """When each frame was queued, its size and its payload."""
    handed_over: float = -inf
    contending: bool = False
    backoff: int = 0
    """Slots still to wait, from `idle_from` on."""
    idle_from: float = -inf
    busy_until: float = -inf
    sending_until: float = -inf
    signals: list[_Signal] = field(default_factory=list)
    receiving: _Signal | None = None


class SharedMedium(Generic[T]):
    """`send` frames into it, and call `advance` at each `deadline` for those that have arrived.

    `on_air` is told the time, sender, payload and seconds of each frame that is sent, and `on_drop` the
    sender of each that a queue drops. With `only`, nothing is delivered to any other node.
    """

    def __init__(
        self,
        topology: Topology,
        air: Air,
        seed: int,
        on_air: Callable[[float, str, T, float], None] | None = None,
        on_drop: Callable[[str], None] | None = None,
        only: str | None = None,
    ) -> None:
        self._air = air
        self._timing = phy.timing(air.phy)
        self._on_air, self._on_drop, self._only = on_air, on_drop, only
        self._random = Random(seed)
        self._stations = {
            name: _Station(name, Random(f"{seed} backoff {name!a}"), Random(f"{seed} host {name!a}"))
            for name in (topology.source, *topology.receivers)
        }
        for sender, receiver in linked_pairs(topology):
            link = Link(topology, sender, receiver, seed)
            snrs = [phy.mean_snr(air, prp) if prp else 0.0 for prp in link.prps]
            self._stations[sender].paths.append(_RadioLink(self._stations[receiver], link, snrs))
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._arrived: list[Delivery[T]] = []
        self._started_at = inf

    def __contains__(self, name: str) -> bool:
        return name in self._stations

    def start_clock(self, now: float) -> None:
        """The first symbol is sent, which is where a topology's timed events count from."""
        self._started_at = min(self._started_at, now)

    def send(self, sender: str, size: int, payload: T, now: float) -> None:
        """Hand over an IP packet of `size` bytes. As with a real radio, the sender never learns its fate."""
        station = self._stations[sender]
        if station.handed_over <= now:
            station.handed_over = now + HOST_JITTER * station.host.random()
        self._at(station.handed_over, self._enqueue, station, size, payload)

    def deadline(self) -> float:
        return self._events[0][0] if self._events else inf

    def advance(self, now: float) -> list[Delivery[T]]:
        while self._events and self._events[0][0] <= now:
            time, _, action, arguments = heapq.heappop(self._events)
            action(time, *arguments)
        arrived, self._arrived = self._arrived, []
        return arrived

    def _at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def _enqueue(self, now: float, station: _Station, size: int, payload: T) -> None:
        self._expire(now, station)
        if len(station.queue) >= phy.QUEUE_FRAMES:
            self._drop(station)
            return
        station.queue.append((now, size, payload))
        if station.contending:
            return
        station.contending = True
        if not station.backoff and station.sending_until <= now < station.busy_until:
            station.backoff = station.backoffs.randrange(self._timing.window)
        self._contend(now, station)

    def _expire(self, now: float, station: _Station) -> None:
        while station.queue and now - station.queue[0][0] > phy.QUEUE_SECONDS:
            station.queue.popleft()
            self._drop(station)

    def _drop(self, station: _Station) -> None:
        if self._on_drop:
            self._on_drop(station.name)

    def _turn(self, station: _Station) -> float:
        """When the station's backoff ends if the air stays free. It only ever moves later."""
        return station.idle_from + station.backoff * self._timing.slot

    def _contend(self, now: float, station: _Station) -> None:
        if (turn := self._turn(station)) <= now:
            self._expire(now, station)
            if station.queue:
                self._transmit(now, station)
            turn = self._turn(station)
        station.contending = bool(station.queue)
        if station.contending:
            self._at(turn, self._contend, station)

    def _transmit(self, now: float, station: _Station) -> None:
        _, size, payload = station.queue.popleft()
        seconds = phy.air_time(self._air.phy, size)
        end = station.sending_until = now + seconds
        station.receiving = None
        station.busy_until = max(station.busy_until, end)
        station.idle_from = station.busy_until + self._timing.difs
        station.backoff = station.backoffs.randrange(self._timing.window)
        if self._on_air:
            self._on_air(now, station.name, payload, seconds)
        elapsed = max(0.0, now - self._started_at)
        heard = []
        for path in station.paths:
            period = bisect_right(path.link.starts, elapsed) - 1
            if path.snrs[period]:
                signal = self._signal(path, period, now, end)
                self._sense(path.to, signal)
                if self._lock(path.to, signal):
                    heard.append((path, signal))
        self._at(end, self._finish, station, payload, heard)

    def _signal(self, path: _RadioLink, period: int, start: float, end: float) -> _Signal:
        """On a link with bursts, a frame may share the fortunes of the one before it."""
        draw, losses = self._random.random, path.link.fadings[period]
        if path.luck is None or not losses.bursty or draw() < losses.renewal:
            path.luck = draw()
            if self._air.fading:
                path.gain = -log(1 - draw())
        return _Signal(start, end, path.snrs[period] * path.gain, path.luck)

    def _sense(self, station: _Station, signal: _Signal) -> None:
        sensed = signal.start + SENSE_DELAY
        station.busy_until = max(station.busy_until, signal.end)
        if station.contending and self._turn(station) < sensed:
            return
        if station.backoff and station.idle_from < sensed:
            station.backoff = max(0, station.backoff - int((sensed - station.idle_from) / self._timing.slot))
        station.idle_from = max(station.idle_from, signal.end + self._timing.difs)

    def _lock(self, station: _Station, signal: _Signal) -> bool:
        """Whether the station starts to receive this frame, which takes a free receiver and a good header."""
        now, current = signal.start, station.receiving
        others = [other for other in station.signals if other.end > now]
        station.signals = [*others, signal]
        if station.sending_until > now:
            return False
        if current and current.end > now:
            if now - current.start > SENSE_DELAY or signal.power <= current.power:
                current.overlaps.append(signal)
                return False
            station.receiving = None
        snr = signal.power / (1 + sum([other.power for other in others]))
        if signal.luck >= phy.survival(self._timing.header_rate, snr, self._timing.header_bits):
            return False
        signal.overlaps = others
        station.receiving = signal
        return True

    def _finish(
        self, now: float, sender: _Station, payload: T, heard: list[tuple[_RadioLink, _Signal]]
    ) -> None:
        for path, signal in heard:
            station = path.to
            intact = station.receiving is signal and signal.luck < self._chance(signal)
            signal.overlaps = []
            if intact and self._only in (None, station.name):
                delivery = Delivery(sender.name, station.name, payload)
                self._at(now + path.link.latency(next(self._order)), self._deliver, delivery)
            elif not intact and station.receiving is signal:
                station.idle_from = max(station.idle_from, now + self._timing.eifs)

    def _deliver(self, now: float, delivery: Delivery[T]) -> None:
        self._arrived.append(delivery)

    def _chance(self, signal: _Signal) -> float:
        """That every bit is right, taking the frame in stretches over which the interference is constant."""
        rate, first = self._air.phy, signal.start + self._timing.preamble
        if not signal.overlaps:
            return phy.survival(rate, signal.power, (signal.end - first) * rate * 1e6)
        edges = (edge for other in signal.overlaps for edge in (other.start, other.end))
        chance = 1.0
        for start, end in pairwise(
            sorted({first, signal.end, *(e for e in edges if first < e < signal.end)})
        ):
            noise = 1 + sum(other.power for other in signal.overlaps if other.start <= start < other.end)
            chance *= phy.survival(rate, signal.power / noise, (end - start) * rate * 1e6)
        return chance
