"""Where a mesh node gets its packets: whom it asks, for what, and when it gives some up.

The plan names a helper. But any neighbour that has the packets can serve, so a node whose helper has died
carries on with another, before the source has heard of it.
"""

from collections.abc import Iterable

from mwncast_node.protocol.dataplane.decoder import SymbolDecoder
from mwncast_node.protocol.mesh.neighbours import MeshNeighbour
from mwncast_node.protocol.mesh.requests import HeadHistory, overdue, patience_for, shortfall
from mwncast_node.protocol.mesh.station import MeshStation
from mwncast_node.protocol.mesh.window import ring_capacity
from mwncast_node.protocol.receiver.backfill import Backfill
from mwncast_node.protocol.receiver.reassembly import Reassembly
from mwncast_node.protocol.wire.frames import NOBODY, Holding, Request
from mwncast_node.protocol.wire.limits import BLOCK, MAX_BLOCKS

ROOM = 0.75
"""The share of its ring that a node offers. The rest is for what it overhears."""
STALLED_PACKETS, STALLED_CYCLES, STALLED_TIME = 400, 3, 0.1
"""A node stops waiting for a slow parent once its helper has been past a packet for the time that so many
take. At a mark, it waits only these cycles and seconds."""
LIVE_WAIT = 0.1
"""The share of a live stream's delay after which it asks."""
ONE_WAY_WAIT = 2.0
"""Without feedback, packets are given up after so many seconds in which no parent moved on."""
USABLE = 0.2
"""A planned helper is kept while its link is this share as good as the best on offer."""


def _oldest(each: MeshNeighbour) -> int:
    return each.beacon.holding.oldest if each.beacon else 0


class Fetcher:
    def __init__(self, station: MeshStation, decoder: SymbolDecoder) -> None:
        self.helper: MeshNeighbour | None = None
        self.wanting = False
        """Whether the node, or any that depends on it, has a use for packets."""
        self.unplanned = False
        """Whether the helper is none of the plan's parents."""
        self.backfill = Backfill(station)
        self._station = station
        self._decoder = decoder
        self._parents: list[MeshNeighbour] = []
        self._floor = self._mark = 0
        self._keeping_up = True
        self._helper_heads, self._heads = HeadHistory(), HeadHistory()
        self._moved = (0, 0.0)
        """The sum of the parents' heads, and when that last changed."""

    @property
    def drained(self) -> bool:
        """Whether all that the source has sent is decoded or given up."""
        return self._idle and self.backfill.front is None

    @property
    def settled(self) -> int:
        """The source must send again whatever the node lacks of the packets below this."""
        return self._decoder.front if (missed := self.backfill.front) is None else missed

    @property
    def _idle(self) -> bool:
        return self._decoder.front >= self._mark == self._station.announce.head

    def needed(self) -> list[MeshNeighbour]:
        return [self.helper] if self.helper and not self.drained else []

    def restart(self, start: int) -> None:
        self._floor = start
        self.backfill.clear()

    def on_mark(self, mark: int) -> None:
        self._mark = max(self._mark, mark)

    def review(
        self, needs_data: bool, relays: bool, reassembly: Reassembly | None, via: int, now: float
    ) -> None:
        station, role = self._station, self._station.role
        # A node that is not keeping up with its disk makes its helper wait.
        keeping_up = not (reassembly and reassembly.congested)
        dependants = station.dependants() if relays else []
        wanting = not role.barred and (needs_data or (relays and bool(role.frames or dependants)))
        if wanting and not (self.wanting or needs_data):
            self._skip_to(min([each.front for each in dependants] + [role.start] * bool(role.frames)))
        self.wanting, self._keeping_up = wanting, keeping_up
        self._parents = [each for each in station.neighbours.alive(role.parents) if each.relays]
        if wanting and now - station.adopted_at > station.quiet_time:
            # The source's table may have links that are not there.
            station.neighbours.miss(role.parents, now)
        self.helper = self._choose(via) if wanting else None
        if self.helper and station.announce.report_ms:
            self.backfill.add(max(self._floor, self._decoder.front), _oldest(self.helper))
            self._skip_to(_oldest(self.helper))
        self.backfill.review(reassembly if needs_data and wanting else None, self._idle, now)
        self.helper = self.backfill.lender or self.helper
        self.unplanned = self.helper is not None and self.helper not in self._parents
        self._expire(now)

    def holding(self) -> Holding:
        station, front, window = self._station, self._decoder.front, self._station.window
        needed = [front, *(each.front for each in station.dependants())]
        if window and station.role.frames:
            needed.append(window.head)
        room = int(ROOM * ring_capacity(station.announce.room)) * self._keeping_up
        if window is None:
            return Holding(front, front, 0, self._mark, front + room)
        ring, head = window.ring, window.head if station.role.frames else 0
        archived = station.archive.oldest if station.archive else None
        stored = 0 if archived is None else max(0, ring.oldest - archived)
        return Holding(ring.oldest, ring.front, head, self._mark, min(needed) + room, stored)

    def request(self, now: float) -> Request:
        helper, decoder = self.helper, self._decoder
        if helper is None or not self._station.announce.report_ms:
            return Request()
        floor, end = self._floor, min(self._due(helper, now), helper.front)
        if self.backfill.lender:
            decoder, (floor, end) = self.backfill.decoder, self.backfill.span
        first, end, lacking = shortfall(decoder.lacking, decoder.front, floor, end * self._keeping_up)
        percent = max(1, round(100 * helper.prp * (self._station.listened(helper) or 1.0)))
        return Request(helper.node, first, end, lacking, percent, helper.latest)

    def _due(self, helper: MeshNeighbour, now: float) -> int:
        """The packets below this should have decoded by now."""
        station, announce = self._station, self._station.announce
        patience = patience_for(announce.window, announce.offer.size // max(1, announce.room))
        if self.unplanned:
            streamed, offered = overdue(helper.front, self._mark, 0), helper.front
        else:
            # Only the helper is called when it goes quiet: the others may have no link back.
            heard = (each for each in self._parents if now - each.heard_at < station.quiet_time)
            slowest = min(self._head_of(each, now) for each in (helper, *heard))
            streamed, offered = overdue(slowest, self._mark, patience), self._head_of(helper, now)
        self._helper_heads.note(offered, now)
        wait = STALLED_CYCLES * station.cycle + STALLED_TIME
        if announce.offer.max_delay_ms:
            wait = LIVE_WAIT * announce.offer.max_delay_ms / 1000
        elif offered != self._mark:
            wait += STALLED_PACKETS / max(1.0, announce.speed_ppm / 1e6 * station.clock.rate)
        return max(streamed, self._helper_heads.at(now - wait))

    def _head_of(self, parent: MeshNeighbour, now: float) -> int:
        """One that has gone quiet just short of the mark has most likely reached it unheard."""
        quiet = now - parent.heard_at > self._station.cycle
        return self._mark if quiet and 0 < self._mark - parent.head <= BLOCK else parent.head

    def _choose(self, via: int) -> MeshNeighbour | None:
        station, front = self._station, max(self._floor, self._decoder.front)
        if not station.announce.report_ms:
            return next(iter(self._parents), None)
        offering = [
            each for each in station.neighbours if each.relays and _oldest(each) <= front < each.front
        ]
        # One that is only a few packets ahead would not be asked for them, so it displaces no parent.
        rival = self._best_of(each for each in offering if overdue(each.front, self._mark, 0) > front)
        for parent in self._parents:
            # One that is far behind has just begun, and would have to fetch what a neighbour has already.
            behind = parent.front + BLOCK * MAX_BLOCKS < front or _oldest(parent) > front
            if rival is None or (parent.two_way >= USABLE * rival.two_way and not behind):
                return parent
        best = rival or self._best_of(offering)
        if best or (
            self.helper and self.helper.relays and self.helper.front >= front and not self._circular()
        ):
            return best or self.helper
        return next(iter(station.neighbours.alive([via])), None) if via != NOBODY else None

    def _best_of(self, neighbours: Iterable[MeshNeighbour]) -> MeshNeighbour | None:
        return max(
            neighbours, key=lambda each: each.two_way * (1.5 if each is self.helper else 1), default=None
        )

    def _circular(self) -> bool:
        """Whether the helper, which has nothing new, is no nearer to the source than this node's way back."""
        beacon = self.helper.beacon if self.helper else None
        return beacon is None or beacon.request.helper in (NOBODY, self._station.node)

    def _expire(self, now: float) -> None:
        station, announce, decoder = self._station, self._station.announce, self._decoder
        if announce.offer.max_delay_ms:
            self._heads.note(max(decoder.head, announce.head), now)
            self._skip_to(self._heads.at(now - announce.offer.max_delay_ms / 1000))
        elif not announce.report_ms:
            patience = ONE_WAY_WAIT + STALLED_CYCLES * station.cycle
            parents = [each for each in self._parents if now - each.heard_at < patience]
            if (total := sum(each.head for each in self._parents)) != self._moved[0]:
                self._moved = total, now
            self._skip_to(min((each.head for each in parents), default=0) - announce.window)
            if now - self._moved[1] > patience:
                self._skip_to(max((each.head for each in self._parents), default=0))

    def _skip_to(self, floor: int) -> None:
        if floor > max(self._floor, self._decoder.front):
            self._floor = floor
            self._decoder.skip_to(floor)
