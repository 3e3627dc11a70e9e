"""Whom the source leaves behind: nodes out of reach, nodes that make no progress, and nodes that drag."""

from mwncast_node.protocol.machine import SILENCE
from mwncast_node.protocol.results import Limit
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import Member, MemberTable
from mwncast_node.protocol.source.replanner import Decision
from mwncast_node.protocol.source.send_queue import SendQueue
from mwncast_node.protocol.storage import Kind
from mwncast_node.text import si

PATIENCE = 2.0
"""Seconds that a node may stay under --min-speed."""
DEFAULT_TIMEOUT = 60.0


class Eviction:
    def __init__(
        self, options: SendOptions, timeout: float | None, roster: MemberTable, supply: SendQueue
    ) -> None:
        self._options = options
        self._timeout = timeout
        self._roster = roster
        self._supply = supply

    def review(self, decision: Decision, rate: float, limit: Limit, started_at: float, now: float) -> None:
        timeout = self._timeout or DEFAULT_TIMEOUT
        dragging = self._dragging(decision, rate, limit)
        for member in [member for member in self._roster if member.pending]:
            cut_off = decision.plan.capacities.get(member.label) == 0
            if not (cut_off or member.label in dragging):
                member.stranded_at = None
            elif member.stranded_at is None:
                member.stranded_at = now
            elif cut_off and now - max(member.stranded_at, member.progress_at) > SILENCE:
                self._roster.dismiss(member, "cannot be reached by the source or through one relay")
            elif not cut_off and now - member.stranded_at > PATIENCE:
                self._roster.dismiss(member, f"holds {dragging[member.label]}, under --min-speed")
            if self._excused(member):
                member.progress_at = now
            elif member.pending and now - max(member.progress_at, started_at) > timeout:
                self._roster.dismiss(member, f"made no progress for {timeout:g} s")

    def _dragging(self, decision: Decision, rate: float, limit: Limit) -> dict[str, str]:
        """The nodes to blame for a transfer that is under --min-speed, and what each holds it to."""
        options, table, plan = self._options, decision.table, decision.plan
        least, goodput = options.min_speed or 0.0, rate * plan.capacity
        if options.min_goodput and goodput < options.min_goodput:
            if rate > options.min_goodput:
                least = options.min_goodput / rate
            elif limit.node != table.source:
                return {limit.node: f"the transfer to {si(goodput, 'bit/s')}"}
        slow = [name for name, capacity in plan.capacities.items() if 0 < capacity < least]
        if slow and plan.relays:
            # Relays give their time until all are equally slow, so the worst direct link takes the blame.
            slow = [min(slow, key=lambda name: table.prp(table.source, name))]
        return {name: f"the speed to {plan.capacities[name]:.3f}" for name in slow}

    def _excused(self, member: Member) -> bool:
        """Whether the node has a good reason to show no progress."""
        supply, report = self._supply, member.report
        if supply.offer.kind is Kind.FILES:
            # A node that holds every byte is checking them, and a slow disk may take long over that.
            return report.held >= supply.offer.size
        if not supply.ended and (supply.offer.max_delay_ms or report.held >= supply.extent().sent):
            return True
        # Back-pressure from a reader lasts as long as the reader likes, unless the user says not.
        return self._timeout is None and not report.missing
