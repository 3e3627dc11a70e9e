"""The source's list of nodes: who joined, who is done, and who has gone quiet.

A node draws a new id each time that it starts, and clones share a name, so neither says which host it is.
Its reports carry a `host` value for that. A newcomer with a member's host is that member restarted, unless
the member is heard from again: then they are two processes side by side.
"""

from collections import Counter
from collections.abc import Collection, Iterator

from msgspec import Struct, field, structs

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol import params
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.results import Event, LinkCount, NodeStatus
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.wire.frames import SOURCE, NodeKey, Report, State

MAX_LINKS_KEPT = 256
"""For each member."""


class Member(Struct, eq=False):
    """A node as the source knows it. Anyone may read this, and only the `MemberTable` writes it."""

    label: str
    """The node's name, with a number after it if another node had the name first."""
    report: Report
    joined_at: float
    heard_at: float
    progress_at: float
    progress_front: int
    """What its decoder had settled when it last gained bytes."""
    due_at: float = 0.0
    """When its next report is overdue."""
    patience: float = params.CALL_TIMEOUT
    """How long it may take to answer a call."""
    called_at: float | None = None
    """Since when it has been asked for a report, and not answered."""
    vouched_at: float = -params.NEVER
    """When there was last other evidence that it is alive: some node heard it, or it passed a report on."""
    silent: bool = False
    host: int = 0
    max_datagram: int = 0
    revision: int = 0
    """The latest that it said of each. A relay of an older version strips them from its reports."""
    predecessor: "Member | None" = None
    """A member of which this may be the restart. It does not count as another node while that is open."""
    dismissal: str | None = None
    """Why the source left it behind."""
    deaf_since: float = params.NEVER
    """When it was first seen to have heard none of the symbols that were sent."""
    table_doubted: bool = False
    """Only the links that it has heard count, since the plan from the table brought it nothing."""
    links: dict[str, LinkEstimator] = field(default_factory=dict)
    """By the sender's label."""
    counts: dict[NodeKey, tuple[int, int, int]] = field(default_factory=dict)
    """The latest totals of frames heard, frames tried and gaps that it reported for each link."""

    @property
    def active(self) -> bool:
        return not self.silent and self.dismissal is None and self.report.state is not State.FAILED

    @property
    def pending(self) -> bool:
        """Whether it still needs data."""
        return self.active and self.report.state is State.RECEIVING

    @property
    def deaf(self) -> bool:
        """Whether it needs data and has yet to hear any symbol."""
        return self.pending and not self.report.slot

    @property
    def reporting(self) -> bool:
        """A receiver leaves once it is done; a relay stays to the end."""
        return self.active and (self.report.state is State.RECEIVING or self.report.can_relay)

    @property
    def ok(self) -> bool:
        return self.report.state is State.DONE or (self.report.state is State.RELAYING and self.active)

    @property
    def error(self) -> str | None:
        if self.ok:
            return None
        if self.report.state is State.FAILED:
            return f"failed: {self.report.reason}"
        return self.dismissal or ("went silent" if self.silent else "is incomplete")

    def can_send(self, now: float) -> bool:
        """A relay is alive while anyone hears it, even if its own reports do not arrive."""
        answers = not self.silent and (self.called_at is None or now - self.called_at < self.patience)
        alive = answers or now - self.vouched_at < self.patience + self.due_at - self.heard_at
        return (
            self.report.can_relay
            and alive
            and self.dismissal is None
            and self.report.state is not State.FAILED
        )

    def status(self, capacity: float) -> NodeStatus:
        state = self.report.state.name.lower()
        if not self.ok and self.report.state is not State.FAILED and not self.active:
            state = "dismissed" if self.dismissal else "silent"
        links = {
            sender: LinkCount(link.total_heard, min(1.0, link.total_heard / link.total_tried))
            for sender, link in self.links.items()
            if link.total_tried
        }
        report = self.report
        return NodeStatus(
            self.ok, state, report.held, report.lost, report.overruns, capacity, links, self.error
        )


class MemberTable:
    def __init__(self, source: str, options: SendOptions, events: list[Event]) -> None:
        self.source = source
        self._table = options.topology
        self._options = options
        in_table = options.topology.receivers if options.topology else ()
        self._expected = dict.fromkeys((*in_table, *options.expected_names))
        self._events = events
        self._by_id: dict[int, Member] = {}
        self._by_label: dict[str, Member] = {}
        self._names: Counter[str] = Counter()
        self._undecided: list[Member] = []
        self._shared_names: set[str] = set()
        """Those that two nodes were seen to have at once."""
        self._hopeless: frozenset[str] = frozenset()
        self.overfull = False
        self.forgotten = 0
        """Nodes that failed, and whose place in a full table has gone to another."""

    def __iter__(self) -> Iterator[Member]:
        return iter(self._by_id.values())

    def __len__(self) -> int:
        return len(self._by_id)

    def find(self, key: NodeKey) -> Member | None:
        return self._by_id.get(key) if isinstance(key, int) else self._by_label.get(key)

    def key(self, label: str) -> NodeKey:
        """How a plan names this node."""
        member = self.find(label)
        return member.report.node if member and self._names[member.report.name] > 1 else label

    def absent(self) -> list[str]:
        return [name for name in self._expected if name not in self._by_label and not self._names[name]]

    @property
    def hosts(self) -> int:
        """How many members are known to be different nodes."""
        return len(self) - len(self._undecided)

    @property
    def missing(self) -> int:
        """How many expected nodes have not joined."""
        if not self._options.feedback:
            return 0
        awaited = sum(name not in self._hopeless for name in self.absent())
        return max(awaited, self._options.expected_count - self.hosts)

    def on_report(self, report: Report, now: float, overloaded: bool = False) -> Member | None:
        """Take in a report. Returns its member, or None if it is old news or there is no room.

        `overloaded` says that the loss in it may be of the source's making.
        """
        member = self._by_id.get(report.node)
        if member is None:
            member = self._admit(report, now)
            if member is None:
                return None
            self._log_state(member, report)
        elif report.number <= member.report.number:
            return None
        elif report.state is not member.report.state:
            self._log_state(member, report)
        if member.silent:
            self._log("returned", member, "is back")
        if report.held != member.report.held or member.silent:
            member.progress_at, member.progress_front = now, report.settled
        elif report.settled == member.progress_front and report.slot > member.report.slot:
            # Near capacity a decoder may gather symbols for thousands of slots before a run comes out.
            member.progress_at = now
        member.report, member.heard_at, member.called_at, member.silent = report, now, None, False
        member.host, member.revision = report.host or member.host, report.revision or member.revision
        member.max_datagram = report.max_datagram or member.max_datagram
        for newcomer in [each for each in self._undecided if each.predecessor is member]:
            if now > newcomer.joined_at + params.MAX_REORDER_DELAY or not member.reporting:
                self._decide(newcomer)
                self._shared_names.add(report.name)
        self._count(member, report, overloaded, now)
        return member

    def finished_before(self, report: Report) -> bool:
        """Whether this is from a new process on a host whose earlier one got everything."""
        if report.node in self._by_id or not report.host:
            return False
        earlier = [member for member in self if member.host == report.host]
        return bool(earlier) and all(member.report.state is State.DONE for member in earlier)

    def forget_links(self, member: Member) -> None:
        """What was measured so far does not hold for the frames to come."""
        member.links = {}

    def review_table(self, symbol_sent_at: float, round_trip: float, now: float) -> None:
        """Doubt the table for nodes that hear nothing, as a short file is too short to disprove a link."""
        for member in self if self._table and self._options.adaptive else ():
            if member.table_doubted or not (member.deaf and symbol_sent_at > member.joined_at):
                continue
            member.deaf_since = min(member.deaf_since, now)
            if member.heard_at > member.deaf_since + params.TABLE_TRUST_TIME + round_trip:
                member.table_doubted = True
                member.links = {sender: link for sender, link in member.links.items() if link.total_heard}

    def forget_counts(self) -> None:
        """The nodes begin to count afresh."""
        for member in self:
            member.links, member.counts, member.called_at = {}, {}, None
            member.report = structs.replace(member.report, links=(), gaps=())

    def recount(self, member: Member) -> None:
        """Take in the links of its latest report whose senders had not joined by then."""
        if any(key not in member.counts for key, _, _ in member.report.links):
            self._count(member, member.report, False, member.heard_at)

    def stop_expecting(self, names: Collection[str]) -> None:
        """Nothing reaches these, so they are not waited for. They are still named as absent."""
        self._hopeless = frozenset(names)

    def vouch_for(self, key: NodeKey, now: float) -> None:
        if member := self.find(key):
            member.vouched_at = now

    def expect_report(self, member: Member, interval: float, round_trip: float, now: float) -> None:
        """The member has just reported, and should again after `interval`."""
        member.due_at = now + params.REPORT_GRACE + params.REPORT_GRACE_INTERVALS * interval
        for newcomer in self._undecided:
            if newcomer.predecessor is member:
                member.due_at = min(member.due_at, newcomer.joined_at + params.MAX_REORDER_DELAY)
        member.patience = (
            params.CALL_TIMEOUT + round_trip + params.CALL_TIME_A_FRAME * min(100, member.report.cost / 100)
        )

    def review(self, now: float) -> list[int]:
        """Give up on the silent, and return the ids of those who should be asked for a report."""
        overdue = []
        for member in [m for m in self if now > m.due_at and (m.reporting or m.silent)]:
            if member.called_at is None:
                member.called_at = now
            if now - member.called_at >= member.patience and self.replace(member):
                continue
            if member.silent:
                continue
            called_enough = now - member.called_at >= params.MIN_CALLING_TIME + member.patience
            if called_enough and now - member.heard_at >= params.SILENCE_TIMEOUT:
                self.give_up(member, params.SILENCE_TIMEOUT)
            else:
                overdue.append(member.report.node)
        return overdue

    def give_up(self, member: Member, seconds: float) -> None:
        member.silent = True
        if not member.ok:
            what = f"has been silent for {seconds:.0f} s: giving up on it"
            self._log("silent", member, what, True)

    def dismiss(self, member: Member, why: str) -> None:
        member.dismissal = why
        self._log("dismissed", member, f"{why}: leaving it behind", True)

    def _admit(self, report: Report, now: float) -> Member | None:
        if report.node == SOURCE:
            return None
        if len(self) >= MAX_NODES:
            gone = next((member for member in self if not member.active), None)
            if gone is None:
                self._turn_away(report)
                return None
            self.forgotten += not gone.ok
            self._remove(gone)
        former = self._same_host(report)
        predecessor = former if former and former.reporting else None
        if predecessor:
            former, predecessor.due_at = None, min(predecessor.due_at, now + params.MAX_REORDER_DELAY)
        elif former:
            self._remove(former)
        label, copy = former.label if former else report.name, 1
        while label in self._by_label or label == self.source:
            copy += 1
            label = f"{report.name}#{copy}"
        member = Member(label, report, now, now, now, report.settled, predecessor=predecessor)
        self._undecided += [member] if predecessor else []
        self._by_id[report.node] = self._by_label[label] = member
        # A node named like the source cannot go by its name either.
        self._names[report.name] += 1 + (report.name == self.source)
        if former:
            member.links = former.links
            self._log("restarted", member, "was restarted")
        else:
            self._log("joined", member, "joined as a relay" if report.can_relay else "joined")
        return member

    def _same_host(self, report: Report) -> Member | None:
        """The member, if any, of which this newcomer may be the restart."""
        if not self._names[report.name]:
            return None
        namesakes = [member for member in self if member.report.name == report.name]
        same = [member for member in namesakes if report.host and member.host == report.host]
        if same:
            return min(same, key=lambda member: (member.reporting, -member.joined_at))
        # A node that gives no host is known only by its name, and only while no other node has had that name.
        only, *others = namesakes
        unique = not others and report.name not in self._shared_names
        return only if unique and not (report.host and only.host) and not only.ok else None

    def _decide(self, newcomer: Member) -> None:
        newcomer.predecessor = None
        self._undecided.remove(newcomer)

    def _turn_away(self, report: Report) -> None:
        if not self.overfull:
            self.overfull = True
            message = f"a transfer takes at most {MAX_NODES} nodes: ignoring {report.name} and any more"
            self._events.append(Event("too_many_nodes", message, "warning"))

    def _remove(self, member: Member) -> None:
        for each in [each for each in self._undecided if member in (each, each.predecessor)]:
            self._decide(each)
        del self._by_id[member.report.node], self._by_label[member.label]
        self._names[member.report.name] -= 1 + (member.report.name == self.source)

    def replace(self, old: Member) -> bool:
        """Give an overdue member's place to its restart, if it has one."""
        new = next((each for each in self._undecided if each.predecessor is old), None)
        if new is None:
            return False
        self._remove(old)
        del self._by_label[new.label]
        new.label, new.links, new.joined_at = old.label, new.links | old.links, old.joined_at
        self._by_label[new.label] = new
        self._log("restarted", new, "was restarted")
        return True

    def _count(self, member: Member, report: Report, overloaded: bool, now: float) -> None:
        for at, (key, heard, tried) in enumerate(report.links):
            # A node that does not count gaps is taken to lose frames one at a time.
            gaps = report.gaps[at] if at < len(report.gaps) else tried - heard
            sender = self.source if key == SOURCE else (found := self.find(key)) and found.label
            if not sender or (key not in member.counts and len(member.counts) >= MAX_LINKS_KEPT):
                continue
            before = member.counts.get(key, (0, 0, 0))
            member.counts[key] = heard, tried, gaps
            if heard < before[0] or tried < before[1]:
                # The node has begun to count afresh.
                before = 0, 0, 0
                member.links.pop(sender, None)
            if sender not in member.links:
                member.links[sender] = self._new_estimator(sender, member)
            member.links[sender].observe(heard - before[0], tried - before[1], overloaded, gaps - before[2])
            if heard > before[0]:
                self.vouch_for(key, now)

    def _new_estimator(self, sender: str, member: Member) -> LinkEstimator:
        table, receiver = None if member.table_doubted else self._table, member.label
        if table and receiver in table.receivers and (sender == self.source or sender in table.receivers):
            return LinkEstimator(table.prp(sender, receiver), table.conditions.burst)
        return LinkEstimator()

    def _log_state(self, member: Member, report: Report) -> None:
        if report.state is State.DONE:
            self._log("confirmed", member, "has everything")
        elif report.state is State.FAILED:
            self._log("failed", member, f"failed: {report.reason}", True)

    def _log(self, kind: str, member: Member, what: str, bad: bool = False) -> None:
        details = {"node": member.label}
        self._events.append(Event(kind, f"{member.label} {what}", "warning" if bad else "info", details))
