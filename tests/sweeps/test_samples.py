"""One or two cases of each sweep, held to what the whole sweep is meant to reach."""

import pytest

from mwncast_node.planning.cells import random_cell
from tests.scenario import PAPER
from tests.sweeps import bottlenecks, cells, radios


@pytest.mark.parametrize(
    "limiter",
    [each for each in bottlenecks.CASES if each.rate == 2e6 and each.deep == (each.after == "s")],
    ids=str,
)
def test_a_limit_is_filled_and_never_offered_twice_over(limiter):
    carried, _ = bottlenecks.run(limiter)
    assert carried.goodput >= 0.8 and carried.peak < 2


def test_the_cells_of_a_generated_network_reach_their_plans():
    found = list(cells.cells_of(random_cell(8, seed=1)))
    assert len(found) >= 2
    for cell in found[:2]:
        reached, _ = cells.run(cell)
        assert reached.share >= 0.85 and reached.replans <= 2


def test_control_frames_take_little_of_a_slow_radio():
    assert radios.run(PAPER, 1, 1_000_000)[0].control < 0.05
    assert radios.waiting_share(PAPER, 1) < 0.01


@pytest.mark.parametrize("seed", [4, 6, 10])
def test_relays_that_are_hidden_from_each_other_do_not_spoil_each_others_probes(seed):
    _, scenario = radios.run(PAPER, 1, 300_000, fading=False, seed=seed)
    links = scenario.run().nodes["r3"].links
    assert min(links[relay].prp for relay in ("r1", "r2") if relay in links) > 0.5
