"""When the source may start: the nodes are there, their links are roughly known, and they have the plan."""

from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.announcer import Announcer
from mwncast_node.protocol.source.epochs import EpochSwitch
from mwncast_node.protocol.source.members import Member, MemberTable

DEFAULT_WAIT = 30.0
LULL = 1.0
"""With nobody in particular expected, the source starts this long after the latest node joined."""
ONE_WAY_WAIT = 0.2
MEASURING = 0.2
"""Seconds given to measuring relays' links, when relays could help."""
BRIEFING = 0.5
"""The longest that the source waits for nodes to confirm the plan."""


class JoinPhase:
    def __init__(
        self,
        options: SendOptions,
        roster: MemberTable,
        director: EpochSwitch,
        announcer: Announcer,
        keyed: bool,
        now: float,
    ) -> None:
        self._options = options
        self._roster = roster
        self._director = director
        self._announcer = announcer
        self._keyed = keyed
        self._launched_at = self._joined_at = now
        self._count = 0
        self._closed_at: float | None = None
        self._planned_at: float | None = None
        self.deadline = now

    @property
    def missing(self) -> int:
        """How many expected nodes have not joined."""
        if not self._options.feedback:
            return 0
        return max(len(self._roster.absent()), (self._options.expect or 0) - len(self._roster))

    def strangers(self) -> list[Member]:
        """The nodes whose links can be known only by measuring."""
        listed = set(self._options.topology.receivers if self._options.topology else ())
        return [member for member in self._roster if member.pending and member.label not in listed]

    def measuring(self, now: float) -> bool:
        return self._planned_at is None and now - self._joined_at < LULL

    def over(self, slot_rate: float, now: float) -> bool:
        if len(self._roster) != self._count:
            self._count, self._joined_at = len(self._roster), now
        # Looking at a thousand nodes after every report would keep the source from reading the next.
        if now < self.deadline and self._count > 32:
            return False
        self.deadline = (
            now + (0.005 if self._count or not self._options.feedback else 0.05) + self._count * 5e-5
        )
        if self._closed_at is None and self._all_here(now):
            self._closed_at = now
        if self._closed_at is None:
            if self._options.topology or not self._options.feedback:
                self._director.prepare(slot_rate, now, gathering=True)
            return False
        if self._planned_at is None:
            if not self._measured(now) or not self._director.prepare(slot_rate, now, gathering=False):
                return False
            self._planned_at = now
        if not self._options.feedback:
            return not self._announcer.hurrying
        return now - self._planned_at > BRIEFING or all(map(self._briefed, self._roster))

    def _all_here(self, now: float) -> bool:
        options = self._options
        waited = now - self._launched_at
        if not options.feedback:
            return waited >= (ONE_WAY_WAIT if options.wait is None else options.wait)
        if options.expect or options.topology:
            return not self.missing or waited >= (DEFAULT_WAIT if options.wait is None else options.wait)
        if options.wait is not None:
            return waited >= options.wait
        return now >= (self._joined_at + LULL if self._count else self._launched_at + 2 * DEFAULT_WAIT)

    def _measured(self, now: float) -> bool:
        links = [member.links.get(self._roster.source) for member in self.strangers()]
        good = all(link and link.measured > 0.9 for link in links)
        relays = self._options.channel_count > 1 and any(member.report.can_relay for member in self._roster)
        if all(link and link.total_tried >= 15 for link in links) and (good or not relays):
            return True
        return now - self._joined_at > MEASURING

    def _briefed(self, member: Member) -> bool:
        report = member.report
        return not member.reporting or (
            report.epoch >= self._announcer.epoch and (report.answered or not self._keyed)
        )
