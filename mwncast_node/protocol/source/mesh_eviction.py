"""Which nodes a mesh leaves behind: those that its plan cannot serve, and any that has stopped moving."""

from mwncast_node.planning.mesh.model import MeshPlan
from mwncast_node.protocol import params
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.census import Census
from mwncast_node.protocol.source.members import MemberTable
from mwncast_node.protocol.source.send_queue import SendQueue
from mwncast_node.protocol.timeouts import Timeouts
from mwncast_node.protocol.wire.frames import Subtree


class MeshEvictor:
    """`timeout` is the user's."""

    def __init__(
        self,
        options: SendOptions,
        members: MemberTable,
        census: Census,
        queue: SendQueue,
        timeout: float | None,
    ) -> None:
        self._options = options
        self._members = members
        self._census = census
        self._queue = queue
        self._timeout = timeout
        self._unserved_since: dict[str, float] = {}
        self._progress: tuple[int, ...] = ()
        self._moved_at = 0.0

    def review_plan(self, plan: MeshPlan, goodput: float, timeouts: Timeouts, now: float) -> None:
        """`goodput` is in bits a second."""
        options, reasons = self._options, dict[str, tuple[str, float]]()
        too_slow = plan.capacity < (options.min_speed or 0) or goodput < (options.min_goodput or 0)
        if plan.limiting and too_slow:
            why = f"holds the speed to {plan.capacity:.3f}, under --min-speed"
            reasons[plan.limiting] = why, params.MIN_SPEED_GRACE
        within = f" within {options.max_hops} hops" if options.max_hops else ""
        for label in plan.unreachable:
            reasons[label] = f"cannot be reached{within}", timeouts.silence
        self._unserved_since = {label: self._unserved_since.get(label, now) for label in reasons}
        for label, (why, patience) in reasons.items():
            member = self._members.find(label)
            if member and member.pending and now - self._unserved_since[label] > patience:
                self._members.dismiss(member, why)

    def long_unserved(self, plan: MeshPlan, timeouts: Timeouts, now: float) -> list[str]:
        """Those out of reach for longer than a newcomer takes to count a few frames."""
        since = self._unserved_since
        return [each for each in plan.unreachable if now - since.get(each, now) > timeouts.newcomer]

    def review_progress(self, subtree: Subtree, head: int, timeouts: Timeouts, now: float) -> None:
        """`subtree` sums up every node, and `head` is the source's."""
        size, patience = self._queue.offer.size, timeouts.silence
        timeout = self._timeout or max(params.NO_PROGRESS_TIMEOUT, round(2 * patience))
        progress = subtree.slowest, subtree.held, head
        if progress != self._progress or self._queue.stalled_since is not None:
            self._progress, self._moved_at = progress, now
        slowest, still = self._members.find(subtree.slowest), now - self._moved_at
        if slowest and slowest.pending:
            excused = subtree.held >= size if size else not self._timeout
            if still > timeout and not excused:
                self._members.dismiss(slowest, f"made no progress for {timeout:g} s")
        elif still > patience:
            # No branch has a node that needs data, so any that are thought to must show themselves.
            for member in self._members:
                if member.pending:
                    self._census.doubt(member.report.node, now)
