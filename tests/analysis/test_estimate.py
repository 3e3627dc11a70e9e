"""The closed forms that the source tunes by, against the exact chain and the simulator."""

from fractions import Fraction
from itertools import product

import pytest

from mwncast_node.analysis.estimate import NodeEstimate
from mwncast_node.analysis.exact import exact_loss
from mwncast_node.analysis.nodes import EquivalentChannel, NodeModel, describe
from mwncast_node.analysis.tuning import SAFETY_FACTOR
from mwncast_node.lab.simulator import simulate
from mwncast_node.planning.cells import random_cell
from mwncast_node.planning.planner import make_plan
from tests.scenario import PAPER, table


def link(prp):
    return NodeModel(EquivalentChannel(prp, prp, prp))


@pytest.mark.parametrize("coding", ["dense", "systematic"])
def test_loss_is_within_the_safety_factor_of_the_exact_chain(coding):
    compared = 0
    for prp, load, window in product((0.2, 0.4, 0.7, 0.9, 0.98), (0.8, 0.9, 0.97), (8, 16, 40)):
        speed = Fraction(prp * load).limit_denominator(100)
        if (exact := exact_loss(prp, speed, window, coding)) > 1e-12:
            estimate = NodeEstimate(link(prp), float(speed), coding).loss(window, 10_000)
            assert 1 / SAFETY_FACTOR < estimate / exact < SAFETY_FACTOR, (prp, load, window)
            compared += 1
    assert compared > 30


def test_a_transfer_that_fits_the_window_loses_nothing():
    estimate = NodeEstimate(link(0.5), 0.49, "dense")
    assert estimate.loss(20, packets=20) == 0 < estimate.loss(20, packets=21) < estimate.loss(20)


def test_a_second_hop_loses_more_than_its_capacity_says():
    nodes = describe(PAPER, make_plan(PAPER, 2), "even", budget=100)
    (behind,) = [node for node in nodes if node.upstream]
    alone = behind._replace(upstream=None)
    relayed, direct = (NodeEstimate(node, 0.55, "dense") for node in (behind, alone))
    assert relayed.loss(12) > direct.loss(12) and relayed.late(100) > direct.late(100)


def test_a_speed_in_step_with_the_even_schedule_is_allowed_for():
    line = table({("s", "near"): 0.84, ("near", "far"): 0.84})
    plan, speed = make_plan(line, 2), Fraction(38, 100)
    (relay,) = [node for node in describe(line, plan, "even", budget=100) if not node.upstream]
    run = simulate(line, plan, window=16, speed=speed, coding="systematic", slots=100_000)
    assert 1 / 3 < NodeEstimate(relay, float(speed), "systematic").loss(16) / run.nodes["near"].loss < 3


def test_a_small_budget_still_counts_every_node_and_keeps_the_weakest():
    cell = random_cell(60, 1)
    plan = make_plan(cell, 1)
    nodes = describe(cell, plan, "even", budget=4)
    assert len(nodes) < 10
    assert sum(node.weight for node in nodes) == 60
    assert nodes[0].channel.capacity == pytest.approx(plan.capacity)
