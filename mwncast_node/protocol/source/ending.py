"""How often the source announces the end. Nothing answers that, so it goes by the worst link."""

from math import ceil, log

from mwncast_node.protocol.source.members import MemberTable
from mwncast_node.protocol.source.replanner import Decision

END_REPEATS = (3, 40)
END_MISS_RISK = 1e-4
"""It announces the end until a node on the worst link has only this chance of missing it, within bounds."""
UNKNOWN_PRP = 0.6


def end_repeats(members: MemberTable, decision: Decision | None, feedback: bool) -> int:
    links = (member.links.get(members.source) for member in members if member.active)
    prps = [link.lower_bound for link in links if link]
    # Nobody can tell a one-way source that its links are worse than it was told.
    prps += [decision.plan.capacity if decision else 0.0, 0.99 if feedback and decision else UNKNOWN_PRP]
    fewest, most = END_REPEATS
    return min(most, max(fewest, ceil(log(END_MISS_RISK) / log(1 - min(filter(None, prps))))))
