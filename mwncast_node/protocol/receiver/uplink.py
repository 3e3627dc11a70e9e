"""Getting reports over the next hop towards the source: the node's own, and those that it passes on.

A report is sent again until a receipt comes, a newer one from its node replaces it, or it has had as many
tries as the link calls for. One that awaits an answer gets more tries, and sooner.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import ceil, log

from msgspec.structs import replace

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.receiver.neighbours import Neighbours
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import ANY_RELAY, REPORT_CHANNEL, SOURCE, Announce, Frame, Report
from mwncast_node.protocol.wire.receipts import BITS
from mwncast_node.protocol.wire.schedule import LOOK_AHEAD_SLOTS, LocalSchedule

MISS_RISK, URGENT_MISS_RISK = 0.45, 0.2
FIRST_REPORTS = 2
"""These correct the roughest estimates, so they are tried as hard as one that awaits an answer."""
MAX_TRIES = 8
LOST_AFTER = 4
"""After this many reports that the source did not answer, every second one asks any relay to pass it on. A
relay that hears this node may be one that this node cannot hear."""


@dataclass
class _Pending:
    report: Report
    came_from: int
    due_at: float
    urgent: bool
    sequences: list[int] = field(default_factory=list)
    via: int = SOURCE


class Uplink:
    """The only writer of the RETRY timer."""

    def __init__(
        self,
        builder: ControlFrameBuilder,
        announce: Announce,
        links: LinkStats,
        schedule: LocalSchedule,
        timers: TimerTable,
        send: Callable[[Iterable[Frame]], None],
    ) -> None:
        self.neighbours = Neighbours(links)
        self._builder = builder
        self._announce = announce
        self._names = links.names
        self._schedule = schedule
        self._timers = timers
        self._send = send
        self._pending: dict[int, _Pending] = {}
        """By the node that each is about."""
        self._sequence = 0
        self._lost = False
        self._measured = 0
        """How many of the node's own reports have counted symbols."""

    def on_announcement(self, sender: int, announce: Announce, now: float) -> None:
        self._announce = announce
        receipt = next((each for each in announce.receipts if each.node == self._builder.node), None)
        self.neighbours.on_announcement(sender, announce, receipt, now)
        if receipt is None:
            return
        for node, each in list(self._pending.items()):
            ages = (receipt.latest - sequence for sequence in each.sequences)
            if sender in (SOURCE, each.via) and any(0 <= n < BITS and receipt.bits >> n & 1 for n in ages):
                del self._pending[node]

    def on_own_delivered(self) -> None:
        """The source has answered the node's latest report. In a crowd that comes long before a receipt."""
        self._pending.pop(self._builder.node, None)

    def send_own(self, report: Report, unacknowledged: int, now: float) -> None:
        self._measured += bool(report.slot)
        self._lost = unacknowledged > LOST_AFTER and not self._lost
        self.send(report, self._builder.node, now)

    def send(self, report: Report, came_from: int, now: float) -> None:
        if len(self._pending) < MAX_NODES:
            self._pending[report.node] = _Pending(
                report, came_from, now, not report.answered or 0 < self._measured <= FIRST_REPORTS
            )
            self._timers.set(Timer.RETRY, now)

    def poll(self, slot: int, now: float) -> None:
        """`slot` is the one that is running, or 0."""
        if not self._timers.expired(Timer.RETRY, now):
            return
        for node, each in list(self._pending.items()):
            if each.due_at <= now and not self._try(each, slot, now):
                del self._pending[node]
        self._timers.set(
            Timer.RETRY, min((each.due_at for each in self._pending.values()), default=params.NEVER)
        )

    def _try(self, pending: _Pending, slot: int, now: float) -> bool:
        """Send it, and say whether it may be sent again."""
        report, announce = pending.report, self._announce
        pending.via = via = self.neighbours.next_hop(report.hops, {pending.came_from, report.node}, now)
        self._sequence += 1
        pending.sequences.append(self._sequence)
        addressed = ANY_RELAY if self._lost and not report.hops and announce.spread_us else via
        body = replace(report, via=addressed, sequence=self._sequence)
        self._send([self._builder.build(body, REPORT_CHANNEL, self._listening_slot(via, slot))])

        interval = min(announce.report_ms / 1000, params.QUIET_REPORT_INTERVAL)
        self.neighbours.on_sent(via, now + announce.round_trip_ms / 1000 + params.MIN_RETRY_INTERVAL)
        tries = _tries(self.neighbours.prp_to(via, now), pending)
        gap = interval / tries if report.answered else announce.spread_us / 1e6
        pending.due_at = now + max(params.MIN_RETRY_INTERVAL, gap)
        return len(pending.sequences) < tries

    def _listening_slot(self, via: int, slot: int) -> int:
        """A single radio that is sending in a slot would not hear the report."""
        if not slot or via == SOURCE:
            return slot
        keys, at = {via, self._names.get(via, via)}, self._schedule.at
        slots = range(slot, slot + LOOK_AHEAD_SLOTS)
        return next((ahead for ahead in slots if keys.isdisjoint(at(ahead).senders)), slot)


def _tries(prp: float | None, pending: _Pending) -> int:
    report = pending.report
    if prp is None:
        # Two lossy hops lose most reports, so one that awaits an answer goes over the second hop twice.
        return 2 if report.hops and not report.answered else 1
    risk = URGENT_MISS_RISK if pending.urgent else MISS_RISK
    return min(MAX_TRIES, ceil(log(risk) / log(1 - min(prp, 0.99))))
