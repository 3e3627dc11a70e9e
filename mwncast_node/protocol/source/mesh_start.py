"""When a mesh starts to send: once its nodes are there, know their links, and have the plan."""

from mwncast_node.protocol import params
from mwncast_node.protocol.mesh.neighbours import SHORT_FRAME_TRIALS
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.census import Census
from mwncast_node.protocol.source.members import Member, MemberTable
from mwncast_node.protocol.source.mesh_plans import MeshDecision
from mwncast_node.protocol.wire.frames import State

MEASURING_SLOTS, MEASURING_TIME = 600, 0.4
"""About how long it takes a node to count a few frames on some link, in slots and in seconds more."""
ONE_WAY_TRIES = 16
"""Beacons that should arrive over the weakest hop before a one-way source starts."""


class MeshJoinPhase:
    """`until` is when it starts without the nodes that are expected, or None if it waits for none."""

    def __init__(
        self, options: SendOptions, members: MemberTable, census: Census, until: float | None
    ) -> None:
        self._options = options
        self._members = members
        self._census = census
        self._until = until
        self._wait = options.wait

    def stop_waiting(self) -> None:
        self._until = self._wait = None

    def complete(self, joined_at: float, slot_rate: float, now: float) -> bool:
        """`joined_at` is when the latest node came."""
        options, members, since = self._options, self._members, now - joined_at
        if not options.feedback:
            return True
        slack = MEASURING_TIME + MEASURING_SLOTS / slot_rate
        if self._until is not None and now < self._until:
            if options.expect or options.topology:
                if members.missing:
                    return False
            elif options.wait is not None or since < params.JOIN_LULL + slack:
                return False
        overdue = since > slack * (2 + len(members) / 40)
        # One that had its copy over two hops may have left, and one that seems restarted will not report.
        restarted = {member.predecessor for member in members}
        active = (member for member in members if member.active and member not in restarted)
        awaited = (member for member in active if member.report.state is not State.DONE)
        return overdue or all(map(self._measured, awaited))

    def lead(self, decision: MeshDecision, retry: float) -> float:
        """Seconds for the first plan to spread. With feedback, a node that gets it late asks for the rest."""
        if self._options.feedback:
            return 0.0
        if self._wait is not None:
            return self._wait
        plan, prp, parts = decision.plan, decision.table.prp, 1 + len(decision.plan.order) / 200
        tries = {plan.source: 0.0}
        for node in plan.order:
            tries[node] = min(tries[each] + 1 / prp(each, node) for each in plan.parents[node])
        weakest = min((max(prp(p, n) for p in plan.parents[n]) for n in plan.order), default=1.0)
        beacons = 2 * max(tries.values()) + ONE_WAY_TRIES / weakest
        return min(params.DEFAULT_WAIT, 2 * retry * parts * beacons)

    def _measured(self, member: Member) -> bool:
        # Its record may have overtaken those of the neighbours that it names.
        self._members.recount(member)
        counted = any(link.total_tried >= SHORT_FRAME_TRIALS for link in member.links.values())
        return self._census.in_mesh(member) and (counted or self._options.topology is not None)
