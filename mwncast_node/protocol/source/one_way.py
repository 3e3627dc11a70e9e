"""How many announcements a one-way source needs before its data, and the chance that they were too few.

A node must hear an announcement to join, and then each part of the plan. A relay passes these on only once
it has them itself. So the worst node needs a few successes among the announcements, each of which reaches it
with at least the chance of its best path.
"""

from math import ceil, comb

from mwncast_node.protocol.source.announcer import PARTS_AT_ONCE
from mwncast_node.protocol.source.replanner import Decision

MISS_RISK = 1e-7
"""Small beside the risk that the coding is sized for."""
MAX_LEAD = 600
"""Announcements. A link that needs more is better served by --passes."""


def miss_chance(decision: Decision, parts: int, announcements: int) -> float:
    """A bound on the chance that some node is not ready after this many announcements with the plan."""
    table, plan = decision.table, decision.plan
    rounds = announcements // max(1, ceil(parts / PARTS_AT_ONCE))
    chance = 0.0
    for node in (name for name, capacity in plan.capacities.items() if capacity > 0):
        paths = [(table.prp(table.source, node), 1)]
        paths += [(table.prp(table.source, relay) * table.prp(relay, node), 2) for relay in plan.relays]
        prp, hops = max(paths)
        needed = hops * (1 + parts)
        chance += sum(
            comb(rounds, n) * prp**n * (1 - prp) ** (rounds - n) for n in range(min(needed, rounds + 1))
        )
    return min(1.0, chance)


def lead(decision: Decision, parts: int) -> int:
    """The announcements to send before the data."""
    count = 1
    while count < MAX_LEAD and miss_chance(decision, parts, count) > MISS_RISK:
        count = ceil(1.2 * count)
    return count
