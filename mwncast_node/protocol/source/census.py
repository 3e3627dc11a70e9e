"""Which members of a mesh are still there.

They report only when they have news, so silence says nothing. Instead each watches the neighbours that it has
to do with, and names those that stop answering. The source then calls them, and all who reported through
them.
"""

from mwncast_node.protocol import params
from mwncast_node.protocol.source.members import Member, MemberTable
from mwncast_node.protocol.wire.frames import MemberRecord, NodeKey

MOST_CALLED = 12
CUT_OFF_DELAY = 1.5
"""Seconds in which those behind a silent relay find another way, if they have one, before they are called."""
RESTART_SHARE = 0.3
"""Of the usual patience, for a member from whose host a newcomer has reported. It hears as well as that."""


class Census:
    """`source` is the source's id."""

    def __init__(self, source: int, members: MemberTable) -> None:
        self._source = source
        self._members = members
        self._via: dict[int, int] = {}
        self._hops: dict[int, int] = {}
        """By id: the length of its way back when it last reported."""
        self._silent_to: dict[int, tuple[int, ...]] = {}
        """By each node's id: those that it has called in vain."""
        self.broken = 0
        """Counts the changes to those."""
        self._interfaces: dict[int, dict[NodeKey, int]] = {}
        self._suspects: dict[int, float] = {}
        """By id: since when."""

    @property
    def depth(self) -> int:
        return max(self._hops.values(), default=0)

    def on_record(self, record: MemberRecord, now: float) -> None:
        node = record.report.node
        self._via[node] = record.via
        self._hops[node] = min(len(self._via), self._hops.get(record.via, 0) + 1)
        self._suspects.pop(node, None)
        self.on_silent(node, record.silent, now)
        senders = (sender for sender, _, _ in record.report.links)
        self.on_interfaces(node, dict(zip(senders, record.interfaces, strict=False)))

    def on_interfaces(self, node: int, heard_on: dict[NodeKey, int]) -> None:
        self._interfaces[node] = heard_on

    def heard_on(self, node: int, sender: int) -> int:
        """A bit for each of the node's interfaces that hears the sender, or 0 if it has not said."""
        return self._interfaces.get(node, {}).get(sender, 0)

    def on_silent(self, witness: int, silent: tuple[int, ...], now: float) -> None:
        for node in set(silent).difference(self._silent_to.get(witness, ())):
            self.doubt(node, now)
        self.broken += silent != self._silent_to.get(witness, ())
        self._silent_to[witness] = silent

    def doubt(self, node: int, now: float) -> None:
        if (member := self._members.find(node)) and member.active:
            self._suspects.setdefault(node, now)

    def in_mesh(self, member: Member) -> bool:
        """Whether it has reported since the transfer became a mesh."""
        return member.report.node in self._via

    def hears(self, node: int, sender: int) -> bool:
        return sender not in self._silent_to.get(node, ())

    def presumed_dead(self, member: Member) -> bool:
        node = member.report.node
        return node in self._suspects and not self.hears(self._via.get(node, self._source), node)

    def review(self, patience: float, now: float) -> tuple[int, ...]:
        """Give up on those that have not answered for `patience`, and return the ids of those to call."""
        for each in self._members:
            if now - self._cut_off_at(each) > CUT_OFF_DELAY:
                self.doubt(each.report.node, now)
            if each.predecessor:
                self.doubt(each.predecessor.report.node, now)
        for node, since in list(self._suspects.items()):
            member = self._members.find(node)
            unheard = member and (self.presumed_dead(member) or now - since > RESTART_SHARE * patience)
            gone = bool(member and unheard and self._members.replace(member))
            if member and not gone and member.active and now - since > patience:
                self._members.give_up(member, patience)
            if gone or member is None or not member.active:
                del self._suspects[node]
        called = sorted(self._suspects, key=self._suspects.__getitem__)
        turn = int(now) * MOST_CALLED % len(called) if len(called) > MOST_CALLED else 0
        return tuple((called[turn:] + called[:turn])[:MOST_CALLED])

    def _cut_off_at(self, member: Member) -> float:
        """When the relay that it reports through came into doubt, unless it has been heard since."""
        via = self._members.find(self._via.get(member.report.node, 0))
        if via is None:
            return params.NEVER
        if via.silent:
            return via.heard_at
        since = self._suspects.get(via.report.node, params.NEVER)
        return since if member.heard_at < since else params.NEVER
