"""When a mesh node reports: only with news, since its way back vouches for it in between."""

from collections.abc import Iterable
from math import sqrt
from random import Random
from typing import Protocol

from msgspec.structs import replace

from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.decoder import SymbolDecoder
from mwncast_node.protocol.mesh.bundles import RecordOutbox
from mwncast_node.protocol.mesh.neighbours import MEMORY, SHORT_FRAME_TRIALS, MeshNeighbour
from mwncast_node.protocol.mesh.station import MeshStation
from mwncast_node.protocol.receiver.mtu import DatagramLimit
from mwncast_node.protocol.receiver.reassembly import Reassembly
from mwncast_node.protocol.receiver.states import SessionState
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import (
    MESH_REVISION,
    NOBODY,
    Announce,
    MemberRecord,
    NodeKey,
    Phase,
    Receipt,
    Report,
)

MOST_LINKS, FEW_RANGES = 28, 8
"""A record with more ranges than this has room for half as many links."""
MOST_SILENT = 8
GROWTH, FIRST_TRIALS = 2.5, 10
"""Links are reported again when so many times as many frames have been counted, and this many more."""
DEVIATIONS = 4.0
"""Or when one has changed by this much."""
LINK_GAP, REPAIR_GAP = 0.15, 0.5
"""The least seconds between records for links' sake, and between those that ask for bytes."""


class MeshSessionView(Protocol):
    """What a mesh node may ask of the session that has it."""

    builder: ControlFrameBuilder
    decoder: SymbolDecoder
    reassembly: Reassembly | None
    datagram_limit: DatagramLimit

    @property
    def state(self) -> SessionState: ...

    @property
    def can_relay(self) -> bool: ...

    @property
    def needs_data(self) -> bool: ...

    @property
    def ended(self) -> bool: ...

    def next_report(self, links: tuple[tuple[NodeKey, int, int], ...]) -> Report: ...

    def on_mesh_announcement(self, announce: Announce, now: float) -> None: ...

    def on_mesh_receipt(self, latest: bool, now: float) -> None: ...


class MeshReporter:
    def __init__(self, session: MeshSessionView, station: MeshStation, random: Random) -> None:
        self._session = session
        self._station = station
        self._random = random
        self._outbox = RecordOutbox()
        self._said: tuple[object, ...] = ()
        self._said_state: SessionState | None = None
        self._links: dict[MeshNeighbour, tuple[float, float]] = {}
        """The trials and PRP of each, as last reported."""
        self._reported_at = -params.NEVER
        self._lost = 0
        self._called = False

    def on_called(self) -> None:
        self._called = True

    def on_receipt(self, receipt: Receipt, now: float) -> None:
        self._outbox.on_receipt(receipt)
        session = self._session
        session.on_mesh_receipt(
            self._said_state is session.state and not self._outbox.awaits(self._station.node), now
        )

    def pass_on(self, records: Iterable[MemberRecord]) -> None:
        for record in records:
            if record.report.node != self._station.node:
                self._outbox.add(record)

    def on_plain_report(self, report: Report, now: float) -> None:
        """Its node has not heard of the mesh. If it is too old ever to, the source must still name it."""
        if report.revision >= MESH_REVISION:
            self._station.repeat(1, now)
        elif self._session.can_relay and not self._outbox.knows(report.node):
            self.pass_on([MemberRecord(report, self._station.node, ())])

    def review(self, via: int, moved: bool, drained: bool, settled: int, now: float) -> bool:
        """Send what is due, and say whether anything awaits a receipt."""
        session, station = self._session, self._station
        if via == NOBODY or session.ended:
            return False
        if moved:
            self._outbox.on_new_route()
        silent = tuple(each.node for each in station.neighbours if each.silent)[-MOST_SILENT:]
        reassembly, since = session.reassembly, now - self._reported_at
        # A store finds out what it lacks as it opens, and as it compares what is here with the index.
        said = session.state, via, silent, session.datagram_limit.size, bool(reassembly and reassembly.asking)
        self._said = self._said[:-1] + min(self._said[-1:], said[-1:])
        lost = session.decoder.counts[1] > self._lost and settled == session.decoder.front
        started = station.announce.phase is not Phase.GATHERING
        lacks = started and session.needs_data and (drained or lost)
        waited = not self._outbox.awaits(station.node)
        if (
            said[:-1] != self._said[:-1]
            or said[-1:] > self._said[-1:]
            or self._called
            or (
                lacks
                and waited
                and since > REPAIR_GAP + 2 * station.cycle
                and reassembly
                and reassembly.missing()
            )
            or (waited and since > LINK_GAP and self._links_have_news())
        ):
            self._said, self._said_state, self._called = said, session.state, False
            self._reported_at = now
            self._lost = session.decoder.counts[1] if settled == session.decoder.front else self._lost
            links = self._take_links()
            report = replace(session.next_report(links), settled=settled)
            interfaces = bytes(station.interfaces.heard_on(node) for node, _, _ in links)
            self._outbox.add(MemberRecord(report, via, silent, interfaces.rstrip(b"\0")))
        for bundle in self._outbox.take(via, 2.5 * station.retry + station.gating(now), now):
            station.send(bundle)
        return bool(self._outbox)

    def _links_have_news(self) -> bool:
        neighbours, links = self._station.neighbours, self._links
        if any(SHORT_FRAME_TRIALS <= each.tried < tried for each, (tried, _) in links.items()):
            # It has begun to count afresh.
            return True
        reported = max((tried for tried, _ in links.values()), default=0.0)
        if reported < SHORT_FRAME_TRIALS <= max((each.tried for each in neighbours), default=0.0):
            # The source waits for this before it starts.
            return True
        if sum(each.tried for each in neighbours) > GROWTH * sum(n for n, _ in links.values()) + FIRST_TRIALS:
            return True
        for each in neighbours:
            tried, prp = links.get(each, (0.0, 0.0))
            if tried < FIRST_TRIALS <= each.tried / 2 or (
                each.tried - tried > MEMORY / 4
                and abs(each.prp - prp)
                > DEVIATIONS * sqrt(max(0.02, prp * (1 - prp)) / max(1, min(tried, MEMORY)))
            ):
                return True
        return False

    def _take_links(self) -> tuple[tuple[int, int, int], ...]:
        reassembly, parents = self._session.reassembly, self._station.role.parents
        self._links = {each: (each.tried, each.prp) for each in self._station.neighbours}
        best = sorted(self._links, key=lambda each: (each.node not in parents, -each.heard, -each.prp))
        most = MOST_LINKS // 2 if reassembly and len(reassembly.missing()) > FEW_RANGES else MOST_LINKS
        good = sorted(best, key=lambda each: (each.node not in parents, -each.prp))[:most]
        return tuple((each.node, round(each.heard), round(each.tried)) for each in good if each.tried >= 1)
