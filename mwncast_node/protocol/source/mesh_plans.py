"""From what a mesh's nodes have measured to the schedule that they are sent."""

import heapq
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

from mwncast_node.planning.mesh.cycle import SPARE, HeardOn, cycle_of
from mwncast_node.planning.mesh.model import Effort, MeshPlan
from mwncast_node.planning.mesh.planner import plan_mesh, reshare
from mwncast_node.planning.model import Topology
from mwncast_node.planning.schedule import weights_of
from mwncast_node.protocol import params
from mwncast_node.protocol.machine import Job
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.census import Census
from mwncast_node.protocol.source.members import Member, MemberTable
from mwncast_node.protocol.wire.frames import NodeKey
from mwncast_node.protocol.wire.limits import MAX_LISTED
from mwncast_node.protocol.wire.mesh_schedule import DEAF, Assignment, ChannelTurn, MeshSchedule

UNASKED_LOAD = 0.75
"""Where top-ups cannot be had, or would come late, senders make up for it with more symbols."""
CYCLE_TIME, CYCLE_PACKETS = 0.2, (8, 32)
"""Seconds that a cycle should take, and the bounds on its packets. Short ones lose more to guard slots."""
FEWEST_CYCLES = 40
LIVE_CYCLES, LIVE_CYCLE_PACKETS = 16, (2, 16)
"""The same for a live stream, in cycles that should fit its delay."""
SEPARATE_LOAD = 0.97
"""On separate channels, the slots that this leaves are for top-ups."""
MOST_SPARE = 2.0
TOP_UPS = 1.03
"""About how many frames a mesh sends for each that is planned."""
NOTICEABLE = 0.012
"""A plan that moves a smaller share of the frames is not worth sending."""
OPENING_TRIALS, GOOD_LINK, MOST_COLLIDED = 28, 0.8, 2.0
CAUTION = 0.5
"""The part of the way from a link's likely value to its lower bound at which relays are chosen. At the bound,
the links in use always look best, as only they are well measured, and a better relay is never tried."""
MISJUDGED = (0.7, 2.0)
"""While each node gets between these multiples of its planned symbols, a transfer's last plan stands."""
RATE_CHANGE = 2.0
"""By this factor, a change of the rate calls for a cycle of another length."""
REPLAN_PACKETS, REPLAN_TIMES = 16, (0.3, 8.0)
"""The same nodes are planned for again once twice as many packets have gone, and so many more, within these
seconds. Packets that are on their way when the relays change partly go twice."""
FIRST_SEARCH, SEARCH_GROWTH = 4.0, 5.0
"""A full search takes seconds. It runs after these, and then when the transfer is so many times as old."""


@dataclass(frozen=True)
class MeshDecision:
    table: Topology
    plan: MeshPlan
    frames: Mapping[str, float]
    """What each sender is to send for a packet, with any margin."""
    cycle: int
    turns: Mapping[str, range]
    speed: float
    """Packets a slot."""

    @property
    def load(self) -> float:
        """Frames a slot that count toward `--rate`: on a shared medium everyone's, wherever they are sent."""
        return 1.0 if self.plan.turns else self.speed * TOP_UPS * sum(self.frames.values())

    def schedule(self, key: Callable[[str], NodeKey], start: int, limited: bool) -> MeshSchedule:
        """If hops are `limited`, the nodes out of reach are listed with no parents, which bars them."""
        plan = self.plan
        names = [plan.source, *plan.order, *(plan.unreachable if limited else ())]
        place = {name: at for at, name in enumerate(names)}
        assignments = []
        for name in names:
            parents = sorted(plan.parents.get(name, ()), key=lambda each: each != plan.helpers.get(name))
            turn, frames = self.turns.get(name, range(0)), self.frames.get(name, 0.0)
            places = tuple(place[each] for each in parents[:MAX_LISTED])
            assignments.append(
                Assignment(
                    min(0xFFFFFFFF, max(round(1000 * frames), frames > 0)), places, turn.start, len(turn)
                )
            )
        weights = weights_of([turn.share for turn in plan.turns]) if plan.turns else []
        turns = tuple(
            ChannelTurn(
                weight,
                tuple(place[name] for name in turn.channels),
                bytes(turn.channels.values()),
                bytes(turn.channels[turn.listens[name]] if name in turn.listens else DEAF for name in names),
            )
            for turn, weight in zip(plan.turns, weights, strict=True)
        )
        return MeshSchedule(start, self.cycle, tuple(map(key, names)), tuple(assignments), turns)


@dataclass(frozen=True)
class MeshNeeds:
    packets: int | None
    sent: int
    max_delay: float
    slot_rate: float
    """At most, and for a fixed rate that of all senders together."""


def decide_mesh(
    sure: Topology,
    likely: Topology,
    heard_on: HeardOn,
    options: SendOptions,
    needs: MeshNeeds,
    keep: MeshPlan | None,
    effort: Effort,
) -> MeshDecision:
    """Relays are chosen on the `sure` links, as the best of many would be lucky ones. Their shares follow the
    `likely` values, since top-ups make up for too few symbols, and nothing does for too many."""
    plan = plan_mesh(
        sure,
        medium=options.medium or "separate",
        channels=options.channel_count,
        max_hops=options.max_hops,
        effort=effort,
        keep=keep,
        packets=1 if needs.max_delay else needs.packets,
    )
    if likely.links != sure.links and plan.order:
        shared_out = reshare(plan, likely)
        plan = shared_out if shared_out.depth <= (options.max_hops or plan.depth + 2) else plan
    load = options.load or (UNASKED_LOAD if needs.max_delay or not options.feedback else 1.0)
    frames = {name: each / load for name, each in plan.senders.items()}
    if not plan.order:
        return MeshDecision(likely, plan, frames, 1, {}, 0.0)
    if plan.turns:
        speed = plan.capacity * load * SEPARATE_LOAD
        return MeshDecision(likely, plan, frames, max(1, round(CYCLE_PACKETS[0] / speed)), {}, speed)
    padded = replace(plan, senders=frames)
    slots, spare = cycle_of(padded, likely, CYCLE_PACKETS[1], SPARE, heard_on)[0] / CYCLE_PACKETS[1], SPARE
    if options.rate:
        # The rate is for all senders together, so reuse leaves slots over, in which relays can catch up.
        slots, spare = sum(frames.values()), min(MOST_SPARE, max(SPARE, SPARE * sum(frames.values()) / slots))
    seconds, (fewest, most) = CYCLE_TIME, CYCLE_PACKETS
    if needs.max_delay:
        seconds, (fewest, most) = needs.max_delay / LIVE_CYCLES, LIVE_CYCLE_PACKETS
    # The last packet waits for about a cycle at each hop, which a short transfer cannot afford.
    most = min(most, needs.packets // FEWEST_CYCLES) if needs.packets else most
    packets = max(fewest, min(most, round(seconds * needs.slot_rate / slots)))
    cycle, turns = cycle_of(padded, likely, packets, spare, heard_on)
    return MeshDecision(likely, plan, frames, cycle, turns, packets / cycle)


def on_the_way_to(table: Topology, needy: Collection[str]) -> set[str]:
    """These nodes, and the relays on their cheapest paths from the source."""
    out: dict[str, list[tuple[str, float]]] = {}
    for (sender, node), prp in table.links.items():
        if sender not in table.no_relay:
            out.setdefault(sender, []).append((node, 1 / prp / max(0.05, table.prp(node, sender)) ** 0.25))
    before: dict[str, str] = {}
    waiting = [(0.0, table.source, table.source)]
    while waiting:
        cost, node, sender = heapq.heappop(waiting)
        if node not in before:
            before[node] = sender
            for other, step in out.get(node, ()):
                heapq.heappush(waiting, (cost + step, other, node))
    kept = {table.source}
    for node in needy:
        while node not in kept:
            kept.add(node)
            node = before.get(node, table.source)
    return kept


class MeshReplanner:
    """Asks for a decision, off the loop: at once when the nodes change, and at times as links get known."""

    def __init__(
        self, options: SendOptions, members: MemberTable, census: Census, source: int, jobs: list[Job]
    ) -> None:
        self.decision: MeshDecision | None = None
        self.busy = False
        self._options = options
        self._members = members
        self._census = census
        self._source = source
        self._jobs = jobs
        self._needy: set[str] = set()
        self._basis: object = None
        self._links: Mapping[tuple[str, str], float] = {}
        self._asked_at = self._rested_at = -params.NEVER
        self._first_at: float | None = None
        self._search_after = FIRST_SEARCH
        self._searching = False
        self._asked = self._sent = 0
        self._slot_rate = 1.0

    def review(
        self, needs: MeshNeeds, own: Mapping[int, float], more_to_send: bool, hurry: bool, now: float
    ) -> None:
        """`own` is the PRP of each link to the source. A node that is done stays in the plan unless there is
        `more_to_send`. In a `hurry`, new values for the links are taken at once."""
        if self.busy:
            # Planning gets at most a third of the time.
            self._rested_at = now + 2 * (now - self._asked_at)
            if not self._searching:
                return
        members, options = self._members, self._options
        present = [
            m for m in members if m.active and self._census.in_mesh(m) and not self._census.presumed_dead(m)
        ]
        needy = {member.label for member in present if member.pending}
        self._needy = needy if more_to_send else needy | self._needy & {member.label for member in present}
        if not 1 / RATE_CHANGE < needs.slot_rate / self._slot_rate < RATE_CHANGE:
            self._slot_rate = needs.slot_rate
        basis = self._needy, self._census.broken, len(present), needs.max_delay, self._slot_rate
        age = 0.0 if self._first_at is None else now - self._first_at
        # Nothing is sent to a node that seems out of reach, so its links must not wait for packets to go.
        # Nor does the plan stop mattering when the source has sent all, if some node is far from having it.
        stuck = self.decision is not None and bool(
            self.decision.plan.unreachable
            or (not more_to_send and any(_misjudged(self.decision, m) for m in present if m.pending))
        )
        gap = REPLAN_TIMES[not stuck and needs.sent < 2 * self._sent + REPLAN_PACKETS]
        due = now > max(self._rested_at, self._asked_at + gap)
        routine = hurry or (options.adaptive and (more_to_send or stuck) and due)
        if basis == self._basis and not routine:
            return
        ids = {members.source: self._source} | {member.label: member.report.node for member in present}
        sure, likely = self._tables(ids, own)
        heard_on = {
            (sender, node): self._census.heard_on(ids[node], ids[sender])
            for sender, node in likely.links
            if sender in ids and node in ids
        }
        effort: Effort = "quick"
        if routine and not hurry and basis == self._basis and age > self._search_after:
            effort, self._search_after = "full", SEARCH_GROWTH * age
        self._sent = needs.sent
        self._asked_at, self._first_at = now, now if self._first_at is None or hurry else self._first_at
        if basis != self._basis or sure.links != self._links or effort == "full":
            self._basis, self._links, self.busy = basis, sure.links, True
            keep = self.decision.plan if self.decision and self.decision.plan.order else None
            self._searching, self._asked = effort == "full", self._asked + 1
            decide = partial(decide_mesh, sure, likely, heard_on, options, needs, keep, effort)
            self._jobs.append(partial(self._work, self._asked, decide))

    def _work(self, number: int, decide: Callable[[], MeshDecision]) -> Callable[[], None]:
        return partial(self._finish, number, decide())

    def _finish(self, number: int, decision: MeshDecision) -> None:
        if number != self._asked:
            # The nodes changed during a full search, which could not be waited for.
            return
        self.busy = False
        if self.decision is None or _differs(self.decision, decision):
            self.decision = decision

    def _tables(self, ids: Mapping[str, int], own: Mapping[int, float]) -> tuple[Topology, Topology]:
        options, members, given = self._options, self._members, self._options.topology
        if given and not options.feedback:
            return given, given
        sure = {pair: prp for pair, prp in given.links.items() if ids.keys() >= set(pair)} if given else {}
        likely, no_relay = dict(sure), set(given.no_relay if given else ())
        for member in (member for member in members if member.label in ids):
            members.recount(member)
            label, node = member.label, member.report.node
            no_relay.update([] if member.report.can_relay else [label])
            if options.adaptive or given is None or label not in given.receivers:
                for sender, prp in _likely_links(member).items():
                    if sender in ids:
                        likely[sender, label] = prp
                        sure[sender, label] = prp + CAUTION * (member.links[sender].lower_bound - prp)
            if node in own:
                likely[label, members.source] = sure.setdefault((label, members.source), round(own[node], 2))
        pairs = [(a, b) for (a, b), prp in sure.items() if prp > 0 and self._census.hears(ids[b], ids[a])]
        whole = Topology(
            members.source,
            tuple(sorted(ids.keys() - {members.source})),
            {p: sure[p] for p in pairs},
            frozenset(no_relay & ids.keys()),
        )
        kept = on_the_way_to(whole, self._needy) if len(self._needy) < len(whole.receivers) else set(ids)
        whole = replace(whole, receivers=tuple(name for name in whole.receivers if name in kept))
        pairs = [pair for pair in pairs if kept.issuperset(pair)]
        return replace(whole, links={p: sure[p] for p in pairs}), replace(
            whole, links={p: likely[p] for p in pairs}
        )


def _likely_links(member: Member) -> dict[str, float]:
    """A node's first frames meet collisions on all its links alike, which symbols are spared. So until a link
    has had more, the node's best link is taken to be a good one."""
    best = max((link.expected for link in member.links.values()), default=0.0)
    gain = min(MOST_COLLIDED, max(1.0, GOOD_LINK / best)) if best else 1.0
    return {
        sender: link.expected * (gain if 0 < link.total_tried <= OPENING_TRIALS else 1.0)
        for sender, link in member.links.items()
    }


def _misjudged(decision: MeshDecision, member: Member) -> bool:
    """Whether the node gets far fewer symbols from its parents than the plan took it to, or far more."""
    planned = measured = 0.0
    for parent in decision.plan.parents.get(member.label, ()):
        frames, prp = decision.frames.get(parent, 0.0), decision.table.prp(parent, member.label)
        link = member.links.get(parent)
        planned += frames * prp
        measured += frames * (link.expected if link and link.total_tried > OPENING_TRIALS else prp)
    return not MISJUDGED[0] * planned <= measured <= MISJUDGED[1] * planned


def _differs(old: MeshDecision, new: MeshDecision) -> bool:
    if set(old.plan.order) != set(new.plan.order) or old.plan.unreachable != new.plan.unreachable:
        return True
    if any(not new.table.prp(helper, node) for node, helper in old.plan.helpers.items()):
        return True
    if not 1 / RATE_CHANGE < new.cycle / old.cycle < RATE_CHANGE:
        return True
    moved = sum(abs(old.frames.get(name, 0) - new.frames.get(name, 0)) for name in {*old.frames, *new.frames})
    return moved > NOTICEABLE * sum(new.frames.values()) or new.speed > (1 + 4 * NOTICEABLE) * old.speed
