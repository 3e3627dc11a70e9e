"""Which nodes the source drops: those out of reach, those that make no progress, and those too slow."""

from mwncast_node.protocol import params
from mwncast_node.protocol.results import Limit
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import Member, MemberTable
from mwncast_node.protocol.source.replanner import Decision
from mwncast_node.protocol.source.send_queue import SendQueue
from mwncast_node.protocol.wire.frames import Kind
from mwncast_node.text import si


class Eviction:
    def __init__(
        self, options: SendOptions, timeout: float | None, members: MemberTable, queue: SendQueue
    ) -> None:
        self._options = options
        self._timeout = timeout
        self._members = members
        self._queue = queue
        self._unserved_since: dict[int, float] = {}
        """By id: since when a node has been unreachable, or under --min-speed."""
        self._excused_at: dict[int, float] = {}

    def review(self, decision: Decision, rate: float, limit: Limit, started_at: float, now: float) -> None:
        timeout = self._timeout or params.NO_PROGRESS_TIMEOUT
        too_slow = self._too_slow(decision, rate, limit)
        unserved_since, excused_at = {}, {}
        for member in [member for member in self._members if member.pending]:
            node, unreachable = member.report.node, decision.plan.capacities.get(member.label) == 0
            progress_at = max(member.progress_at, self._excused_at.get(node, started_at))
            if unreachable or member.label in too_slow:
                unserved_since[node] = since = self._unserved_since.get(node, now)
                if unreachable and now - max(since, progress_at) > params.SILENCE_TIMEOUT:
                    self._members.dismiss(member, "cannot be reached by the source or through one relay")
                elif not unreachable and now - since > params.MIN_SPEED_GRACE:
                    self._members.dismiss(member, f"holds {too_slow[member.label]}, under --min-speed")
            excused_at[node] = now if self._excused(member) else self._excused_at.get(node, started_at)
            # Only a report can show that there was none. A node that sends no reports is silent, not stuck.
            if member.pending and member.heard_at - max(progress_at, excused_at[node]) > timeout:
                self._members.dismiss(member, f"made no progress for {timeout:g} s")
        self._unserved_since, self._excused_at = unserved_since, excused_at

    def _too_slow(self, decision: Decision, rate: float, limit: Limit) -> dict[str, str]:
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
        queue, report = self._queue, member.report
        if queue.offer.kind is Kind.FILES:
            # A node that holds every byte is checking them, and a slow disk may take long over that.
            return report.held >= queue.offer.size or queue.stalled_since is not None
        if not queue.ended and (queue.offer.max_delay_ms or report.held >= queue.extent().sent):
            return True
        # Back-pressure from a reader lasts as long as the reader likes, unless the user says not.
        return self._timeout is None and not report.missing
