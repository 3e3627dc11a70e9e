"""The source's list of nodes: who joined, who is done, and who has gone quiet."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol import params
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.results import Event, LinkCount, NodeStatus
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.wire.frames import SOURCE, NodeKey, Report, State

MAX_LINKS_KEPT = 256
"""For each member."""


@dataclass
class Member:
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
    called_at: float | None = None
    """Since when it has been asked for a report, and not answered."""
    silent: bool = False
    dismissal: str | None = None
    """Why the source left it behind."""
    links: dict[str, LinkEstimator] = field(default_factory=dict)
    """By the sender's label."""
    counts: dict[NodeKey, tuple[int, int]] = field(default_factory=dict)
    """The latest totals of frames heard and tried that it reported for each link."""

    @property
    def active(self) -> bool:
        return not self.silent and self.dismissal is None and self.report.state is not State.FAILED

    @property
    def pending(self) -> bool:
        """Whether it still needs data."""
        return self.active and self.report.state is State.RECEIVING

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
        answers = self.called_at is None or now - self.called_at < params.CALL_TIMEOUT
        return self.report.can_relay and self.active and answers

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
        self._events = events
        self._by_id: dict[int, Member] = {}
        self._by_label: dict[str, Member] = {}
        self._names: Counter[str] = Counter()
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
        return [name for name in self._table.receivers if name not in self._by_label] if self._table else []

    @property
    def missing(self) -> int:
        """How many expected nodes have not joined."""
        if not self._options.feedback:
            return 0
        return max(len(self.absent()), (self._options.expect or 0) - len(self))

    def on_report(self, report: Report, now: float) -> Member | None:
        """Take in a report. Returns its member, or None if it is old news or there is no room."""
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
        self._count(member, report)
        return member

    def expect_report(self, member: Member, interval: float, now: float) -> None:
        """The member has just reported, and should again after `interval`."""
        member.due_at = now + params.REPORT_GRACE + params.REPORT_GRACE_INTERVALS * interval

    def review(self, now: float) -> list[int]:
        """Give up on the silent, and return the ids of those who should be asked for a report."""
        overdue = []
        for member in [m for m in self if now > m.due_at and (m.reporting or m.silent)]:
            if member.called_at is None:
                member.called_at = now
            if now - member.called_at >= params.CALL_TIMEOUT and self._replace(member):
                continue
            if member.silent:
                continue
            called_enough = now - member.called_at >= params.MIN_CALLING_TIME
            if called_enough and now - member.heard_at >= params.SILENCE_TIMEOUT:
                member.silent = True
                if not member.ok:
                    what = f"has been silent for {params.SILENCE_TIMEOUT:g} s: giving up on it"
                    self._log("silent", member, what, True)
            else:
                overdue.append(member.report.node)
        return overdue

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
        former = self._by_label.get(report.name)
        if former and not former.active and not former.ok:
            # It stopped or fell silent, so this is the same node, restarted.
            self._remove(former)
        else:
            former = None
        label, copy = report.name, 1
        while label in self._by_label or label == self.source:
            copy += 1
            label = f"{report.name}#{copy}"
        member = Member(label, report, now, now, now, report.settled)
        self._by_id[report.node] = self._by_label[label] = member
        # A node named like the source cannot go by its name either.
        self._names[report.name] += 1 + (report.name == self.source)
        if former:
            member.links = former.links
            self._log("restarted", member, "was restarted")
        else:
            self._log("joined", member, "joined as a relay" if report.can_relay else "joined")
        return member

    def _turn_away(self, report: Report) -> None:
        if not self.overfull:
            self.overfull = True
            message = f"a transfer takes at most {MAX_NODES} nodes: ignoring {report.name} and any more"
            self._events.append(Event("too_many_nodes", message, "warning"))

    def _remove(self, member: Member) -> None:
        del self._by_id[member.report.node], self._by_label[member.label]
        self._names[member.report.name] -= 1 + (member.report.name == self.source)

    def _replace(self, old: Member) -> bool:
        """A node that joined after its namesake fell silent is that node, restarted."""
        name = old.report.name
        if self._names[name] < 2:
            return False
        new = next((m for m in self if m.report.name == name and m.joined_at > old.heard_at), None)
        if new is None:
            return False
        self._remove(old)
        del self._by_label[new.label]
        new.label, new.links, new.joined_at = old.label, new.links | old.links, old.joined_at
        self._by_label[new.label] = new
        self._log("restarted", new, "was restarted")
        return True

    def _count(self, member: Member, report: Report) -> None:
        for key, heard, tried in report.links:
            sender = self.source if key == SOURCE else (found := self.find(key)) and found.label
            if not sender or (key not in member.counts and len(member.counts) >= MAX_LINKS_KEPT):
                continue
            before = member.counts.get(key, (0, 0))
            member.counts[key] = heard, tried
            if heard >= before[0] and tried >= before[1]:
                if sender not in member.links:
                    member.links[sender] = self._new_estimator(sender, member.label)
                member.links[sender].observe(heard - before[0], tried - before[1])

    def _new_estimator(self, sender: str, receiver: str) -> LinkEstimator:
        table = self._table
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
