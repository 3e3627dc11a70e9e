"""The nodes' loss before repair against the simulator's, on the paper's example with a small window.

These are the daemons' own state machines, frames and emulator, in virtual time.
"""

from fractions import Fraction
from statistics import fmean, stdev

import pytest

from mwncast_node.lab.simulator import simulate
from mwncast_node.planning.planner import make_plan
from tests.scenario import PAPER, Scenario, content


@pytest.mark.parametrize(
    ("coding", "order"), [("dense", "even"), ("systematic", "even"), ("dense", "random")]
)
@pytest.mark.slow
def test_nodes_lose_what_the_simulator_says(coding, order):
    settings = {"window": 3, "speed": Fraction(27, 50), "coding": coding}
    data, scenario = content(6_000_000), Scenario(PAPER, seed=0)
    scenario.nodes(relays=("r1", "r2"))
    scenario.source(data, topology=PAPER, rate=50e6, schedule=order, **settings)
    slots = scenario.run().slots
    scenario.assert_exact(data)

    plan = make_plan(PAPER, 2)
    runs = [simulate(PAPER, plan, **settings, order=order, slots=slots, seed=seed) for seed in range(6)]
    for name in PAPER.receivers:
        losses, real = [run.nodes[name].loss for run in runs], scenario.result(name)
        assert stdev(losses) < 0.25 * fmean(losses)
        # The same seed drops the same frames in both, so they differ by less than independent runs do.
        assert real.lost / (real.lost + real.decoded) == pytest.approx(losses[0], abs=2 * stdev(losses))
