"""From what is known of the links to a plan, a window and a speed."""

from collections.abc import Callable
from functools import partial

from msgspec import Struct, structs

from mwncast_node.analysis.tuning import Needs, Tuning, choose
from mwncast_node.planning.choice import deeper_plan
from mwncast_node.planning.model import Plan, RelaySet, Topology, equivalent_capacities, with_reverses
from mwncast_node.planning.planner import make_plan
from mwncast_node.protocol import params
from mwncast_node.protocol.machine import Job
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import Member, MemberTable

ASSUMED_LOSS = 0.1
"""What a one-way source allows for when it is told nothing."""
UNMEASURED_PRP = 0.8
HYSTERESIS = 1.025
"""A new schedule replaces the one in force only if it gains this."""
RELAY_GAIN = 1.08
"""Relays cost CPU and bytes for their coefficients, so on measured links they must gain at least this."""
NOTICEABLE = 0.003
"""A smaller change in a link's PRP is no reason to plan again."""
MIN_RELAY_WINDOW = 48
"""The least that frames leave for a relay's coefficients, where the window may have to grow."""


class Decision(Struct, frozen=True):
    table: Topology
    plan: Plan
    tuning: Tuning
    coefficient_bytes: int
    """Bytes that each frame leaves free for a relay's coefficients."""
    deeper: bool = False
    """Whether a plan of more hops would reach more nodes, or gain enough to be worth having."""

    @property
    def bottleneck(self) -> str | None:
        reached = {name: capacity for name, capacity in self.plan.capacities.items() if capacity > 0}
        return min(reached, key=reached.__getitem__, default=None)


def measured_table(members: MemberTable) -> Topology:
    """The links as measured, with no allowance for error. One that was not takes its reverse's value."""
    labels = {members.source, *(member.label for member in members)}
    links = {
        (sender, member.label): round(link.measured, 4)
        for member in members
        for sender, link in member.links.items()
        if sender in labels and (link.total_tried or link.measured)
    }
    no_relay = frozenset(member.label for member in members if not member.report.can_relay)
    return Topology(members.source, tuple(member.label for member in members), with_reverses(links), no_relay)


def decide(table: Topology, options: SendOptions, needs: Needs, current: Decision | None) -> Decision:
    """The slow part, which reads nothing that changes and so may run in a thread."""
    limit = params.PLANNING_TIME_LIMIT if current else None
    plan = make_plan(
        table, options.channel_count, options.planner, time_limit=limit, medium=options.medium or "separate"
    )
    if options.topology is None or options.shared:
        plan = _unless_beaten(table, (RelaySet((), 1.0),), plan, RELAY_GAIN)
    if current and plan.relays and (sets := _surviving(current.plan, table)):
        plan = _unless_beaten(table, sets, plan, HYSTERESIS)
    coefficient_bytes = current.coefficient_bytes if current else 0
    adapting = options.adaptive and options.window is None
    if plan.relays and (not coefficient_bytes or (adapting and needs.dispersion > 1)):
        # A new packet size drains the window, so allow for links that get worse, and grow only by doubling.
        wanted = max(choose(table, plan, needs).window, MIN_RELAY_WINDOW if adapting else 1)
        coefficient_bytes = wanted if wanted > 2 * coefficient_bytes else coefficient_bytes
    if plan.relays:
        needs = structs.replace(needs, max_window=coefficient_bytes, coefficient_bytes_reserved=True)
    tuning = choose(table, plan, needs)
    return Decision(table, plan, tuning, coefficient_bytes, _deeper(table, plan, options, needs))


def _deeper(table: Topology, plan: Plan, options: SendOptions, needs: Needs) -> bool:
    # These flags are about the paper's scheme, which a mesh leaves only if it must.
    papers = options.speed or options.load or options.coding or options.planner != "optimal"
    if not options.may_go_deep or (papers and not plan.unreachable):
        return False
    medium, channels = options.medium or "separate", options.channel_count
    return deeper_plan(table, plan, medium, channels, options.max_hops, packets=needs.packets) is not None


def _surviving(plan: Plan, table: Topology) -> tuple[RelaySet, ...] | None:
    able = set(table.receivers) - table.no_relay
    return plan.sets if able.issuperset(plan.relays) else None


def _unless_beaten(table: Topology, sets: tuple[RelaySet, ...], rival: Plan, margin: float) -> Plan:
    kept = Plan(sets, equivalent_capacities(table, sets))
    beaten = len(rival.unreachable) < len(kept.unreachable) or rival.capacity > kept.capacity * margin
    return rival if beaten else kept


class Replanner:
    """Asks for a new decision, off the loop, whenever the table has changed enough to matter."""

    def __init__(self, options: SendOptions, members: MemberTable, jobs: list[Job], bulk: bool) -> None:
        """`bulk` says that a speed which is a little too high at first does no harm."""
        self._bulk = bulk and not options.target_loss and not options.max_delay
        self._options = options
        self._members = members
        self._jobs = jobs
        self.decision: Decision | None = None
        self.busy = False
        self._basis: tuple[Topology, Needs] | None = None
        self._asked_at = 0.0
        self._rested_at = 0.0
        self._gap = params.REPLAN_INTERVALS[0]

    def settled(self, table: Topology) -> bool:
        """Whether the decision in hand is for these nodes."""
        return self.decision is not None and not self.busy and _same_nodes(self.decision.table, table)

    def update(self, table: Topology, needs: Needs, running: bool, now: float) -> None:
        if self.busy:
            # Planning gets at most a third of the time.
            self._rested_at = now + 2 * (now - self._asked_at)
            return
        if self._basis and _same_nodes(self._basis[0], table):
            same = _close(self._basis[0], table) and self._basis[1] == needs
            if same or now < max(self._rested_at, self._asked_at + self._gap):
                return
        self._gap = min(params.REPLAN_INTERVALS[1], 1.5 * self._gap)
        self.busy, self._basis, self._asked_at = True, (table, needs), now
        self._jobs.append(partial(self._work, table, needs, self.decision if running else None))

    def _work(self, table: Topology, needs: Needs, current: Decision | None) -> Callable[[], None]:
        return partial(self._finish, decide(table, self._options, needs, current))

    def _finish(self, decision: Decision) -> None:
        self.decision, self.busy = decision, False

    def table(self, now: float, waiting: bool) -> Topology:
        """Who must be served, who may relay, and the best guess of each link between them."""
        options, source = self._options, self._members.source
        given = options.topology
        if not options.feedback and given is None:
            loss = ASSUMED_LOSS if options.loss is None else options.loss
            anyone = f"any receiver of {source}"
            return Topology(source, (anyone,), {(source, anyone): 1 - loss})
        members = self._served(now)
        absent = self._members.absent() if waiting or not options.adaptive else []
        names = {*absent, *(member.label for member in members)}
        no_relay = {member.label for member in members if not member.can_send(now)}
        if options.feedback and not waiting:
            no_relay.update(absent)
        if given:
            no_relay.update(given.no_relay & names)
        senders = {source, *names} - no_relay
        doubted = {member.label for member in members if member.table_doubted}
        links = {pair: prp for pair, prp in given.links.items() if pair[1] not in doubted} if given else {}
        for member in members:
            if options.adaptive or given is None or member.label not in given.receivers:
                for sender, link in member.links.items():
                    links[sender, member.label] = (
                        link.hoped if self._bulk and member.revision else link.lower_bound
                    )
        # Its reports arrive, so the source's symbols may too. They will measure the link.
        guess = min(
            (links[source, each.label] for each in members if links.get((source, each.label))),
            default=UNMEASURED_PRP,
        )
        for member in members:
            if not member.report.hops and not any(link.total_tried for link in member.links.values()):
                links.setdefault((source, member.label), guess)
        links = {
            pair: prp for pair, prp in links.items() if prp > 0 and pair[0] in senders and pair[1] in names
        }
        order = {name: at for at, name in enumerate(given.receivers if given else ())}
        ordered = sorted(names, key=lambda name: (order.get(name, len(order)), name))
        return Topology(source, tuple(ordered), links, frozenset(no_relay))

    def _served(self, now: float) -> list[Member]:
        """Those who still need data, and the finished relays that hear the source better than one of them."""

        def direct(member: Member) -> float:
            link = member.links.get(self._members.source)
            given = None if member.table_doubted else self._options.topology
            return link.lower_bound if link else given.prp(given.source, member.label) if given else 0.0

        pending = [member for member in self._members if member.pending]
        worst = min(map(direct, pending), default=0.0)
        helpers = [m for m in self._members if not m.pending and m.can_send(now) and direct(m) > worst]
        return pending + helpers


def _same_nodes(one: Topology, other: Topology) -> bool:
    return one.receivers == other.receivers and one.no_relay == other.no_relay


def _close(one: Topology, other: Topology) -> bool:
    return one.links.keys() == other.links.keys() and all(
        abs(prp - other.links[pair]) < NOTICEABLE for pair, prp in one.links.items()
    )
