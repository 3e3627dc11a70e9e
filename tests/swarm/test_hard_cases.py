"""Networks on which rate control and feedback are easily misled, under the swarm's own checks."""

import pytest

from mwncast_node.emulation.phy import Air
from tests.swarm.case import Case, RateLimit
from tests.swarm.checks import violations
from tests.swarm.run import SwarmRun


def case(links, table=None, relays=(), options=(), **fields):
    both = {(b, a): prp for (a, b), prp in links.items()} | links
    nodes = tuple(dict.fromkeys(node for link in links for node in link if node != "s"))
    known = {"wait": 5.0} | ({} if table else {"expect": len(nodes)}) | dict(options)
    table = both | table if table else None
    return {"nodes": nodes, "links": both, "relays": relays, "table": table, "options": known} | fields


ONE, LINE = {("s", "a"): 1.0}, {("s", "r"): 1.0, ("r", "far"): 1.0}
WEAK_WAY_BACK = {("s", "r"): 1.0, ("r", "s"): 0.03, ("r", "far"): 0.9, ("s", "far"): 0.1, ("far", "s"): 0.9}
SHADOW = {("s", "r"): 0.9, ("s", "far"): 0.3, ("r", "far"): 0.9}
FIVE = {(a, b): 0.85 for a in "sabcde" for b in "abcde" if a != b}
CASES = {
    "a policer": case(ONE, bottlenecks=(RateLimit("policer", "s", 2e6, 270_000),), size=1_500_000),
    "a shallow policer": case(ONE, bottlenecks=(RateLimit("policer", "s", 2e6, 20_000),), size=1_000_000),
    "a queue after a relay": case(
        LINE, relays=("r",), bottlenecks=(RateLimit("queue", "r", 5e6, 16_000),), size=1_000_000
    ),
    "a weak way back": case(WEAK_WAY_BACK, WEAK_WAY_BACK, ("r",), {"rate": 2e6}, size=2_000_000, radio=True),
    "jitter and a bad first estimate": case(
        SHADOW,
        {("s", "r"): 0.002, ("s", "far"): 0.002, ("r", "far"): 0.002},
        ("r",),
        {"rate": 20e6},
        jitter=0.04,
        size=1_000_000,
    ),
    "a satellite": case({("s", "a"): 0.95}, delay=0.3, size=2_000_000),
    "a slow radio": case(
        FIVE, relays=tuple("abcde"), options={"medium": "shared"}, air=Air(1, True), size=500_000
    ),
    "relays that wait for a node": case(
        FIVE, relays=tuple("abcde"), options={"expect": 6, "wait": 8}, size=3000
    ),
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.swarm) for seed in range(1, 5))])
@pytest.mark.parametrize("name", CASES)
def test_it_breaks_no_rule(name, seed):
    assert violations(SwarmRun(Case(seed, **CASES[name])).play()) == []
