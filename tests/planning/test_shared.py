import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import highspy
import pytest

from mwncast_node.analysis.nodes import describe
from mwncast_node.analysis.tuning import Needs, choose
from mwncast_node.errors import InputError
from mwncast_node.planning.cells import random_cell
from mwncast_node.planning.example import paper_example
from mwncast_node.planning.planner import make_plan
from tests.planning.test_planner import network, rough_network

LINE = network({("s", "a"): 0.85, ("a", "b"): 0.85})


def fewest_frames(topology, reached):
    """One whole linear program for each choice of the weakest relay."""
    direct = {node: topology.prp("s", node) for node in topology.receivers}
    totals = []
    for weakest in set(direct.values()) - {0}:
        highs = highspy.Highs()
        highs.silent()
        frames = {"s": highs.addVariable(lb=1 / weakest)}
        able = [node for node in direct if direct[node] >= weakest and node not in topology.no_relay]
        frames |= {node: highs.addVariable() for node in able}
        for node in reached:
            highs.addConstr(sum(topology.prp(sender, node) * x for sender, x in frames.items()) >= 1)
        highs.minimize(sum(frames.values()))
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            totals.append(highs.getObjectiveValue())
    return min(totals)


@pytest.mark.parametrize(("topology", "frames"), [(paper_example(), 1.905), (LINE, 2.353)])
def test_known_networks_take_their_least_air(topology, frames):
    plan = make_plan(topology, medium="shared")
    assert 1 / plan.capacity == pytest.approx(frames, abs=1e-3)
    assert [(len(chosen.relays), chosen.silent) for chosen in plan.sets] == [(0, False), (1, True)]


@pytest.mark.parametrize("seed", range(24))
def test_plans_are_within_a_little_of_the_best(seed):
    topology = rough_network(seed, 3 + seed % 8) if seed % 6 else random_cell(50, seed, edge_prp=0.05)
    plan = make_plan(topology, medium="shared")
    assert plan.unreachable == make_plan(topology).unreachable
    assert sum(chosen.share for chosen in plan.sets) == pytest.approx(1)
    assert not topology.no_relay & set(plan.relays)
    for relay in plan.relays:
        assert plan.source_share * topology.prp("s", relay) >= plan.capacity * (1 - 1e-6)
    best = fewest_frames(topology, set(topology.receivers) - set(plan.unreachable))
    assert best * (1 - 1e-6) <= 1 / plan.capacity <= best * 1.024


def test_a_relay_that_saves_next_to_nothing_is_not_used():
    topology = network({("s", "a"): 0.9, ("s", "b"): 0.85, ("a", "b"): 0.99})
    assert make_plan(topology, medium="shared").relays == ()


def test_one_channel_or_no_willing_node_means_no_relays():
    assert make_plan(LINE, 1, medium="shared").unreachable == ("b",)
    assert make_plan(replace(LINE, no_relay=frozenset("a")), medium="shared").unreachable == ("b",)


def test_no_time_still_gives_a_plan_for_everyone():
    plan = make_plan(random_cell(60, 1, radius=1.8), time_limit=0, medium="shared")
    assert plan.relays
    assert not plan.unreachable


def test_an_unknown_medium_is_refused():
    with pytest.raises(InputError, match="separate or shared"):
        make_plan(LINE, medium="ether")


def test_small_and_even_networks_are_planned_without_numpy():
    script = """
import sys
from mwncast_node.planning.cells import random_cell
from mwncast_node.planning.planner import make_plan
assert make_plan(random_cell(12, edge_prp=0.1), medium="shared").relays
assert not make_plan(random_cell(200, edge_prp=0.9), medium="shared").relays
assert "numpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


def test_the_analysis_knows_that_nobody_hears_a_silent_source():
    plan = make_plan(LINE, medium="shared")
    for node in describe(LINE, plan, "even", 100):
        assert (node.channel.prp, node.channel.duty_cycle) == pytest.approx((0.85, 0.5))
        assert node.channel.uncoded == pytest.approx(0 if node.upstream else 0.85)
        assert not node.upstream or node.upstream.capacity == pytest.approx(0.425)
    assert Fraction(38, 100) < choose(LINE, plan, Needs()).speed < Fraction(425, 1000)
