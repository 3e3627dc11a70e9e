"""A node that falls a window behind is sent its shortfall again, not all that it could not decode."""

from fractions import Fraction

import pytest

from mwncast_node.planning.model import LinkChange
from mwncast_node.protocol.source.send_queue import PipeQueue
from tests.paths import passing
from tests.scenario import PAPER_LINKS, Scenario, content, star, table

DATA = content(4_000_000)
FIXED = {"coding": "dense", "window": 64, "speed": Fraction(4, 5), "rate": 20e6}
DIP = star(0.9, changes=(LinkChange(0.8, "s", "n1", 0.7), LinkChange(1.6, "s", "n1", 0.9)))
SLOT = 1472 * 8 / 20e6


def send(scenario, relays=(), **options):
    scenario.nodes(relays)
    scenario.source(DATA, topology=scenario.emulate, **options)
    result = scenario.run(20)
    scenario.assert_exact(DATA)
    return result


def test_a_dip_in_the_link_costs_its_shortfall():
    scenario = Scenario(DIP)
    result = send(scenario, **FIXED)
    assert scenario.result("n1").lost > 500
    assert result.repairs < 140


def test_a_pipe_gains_too():
    scenario, queue = Scenario(DIP), PipeQueue()
    scenario.nodes(stream=True)
    queue.write(DATA, 0)
    queue.close()
    scenario.source(queue, topology=DIP, **FIXED)
    result = scenario.run(20)
    exact = scenario.outlets["n1"].data == DATA
    assert exact
    assert result.repairs < scenario.result("n1").lost / 2


@pytest.mark.parametrize(("windows", "most"), [(0.5, 0), (1, 40), (3, 192)])
def test_an_outage_costs_no_more_than_the_packets_that_it_hid(windows, most):
    for seed in range(3):
        scenario, end = Scenario(star(0.83), seed), 0.8 + windows * 64 / 0.8 * SLOT
        scenario.network.path = passing(
            lambda sender, *_, network=scenario.network, end=end: sender != "s" or not 0.8 < network.now < end
        )
        assert send(scenario, **FIXED).repairs <= most


def test_a_node_behind_a_relay_gains_too():
    scenario = Scenario(table(PAPER_LINKS, changes=(LinkChange(0.8, "r2", "r3", 0.5),)))
    result = send(scenario, ("r1", "r2"), rate=20e6, adapt=False)
    assert result.repairs < scenario.result("r3").lost / 3


def test_two_passes_one_way_add_up_on_a_link_too_weak_for_either():
    scenario = Scenario(star(0.7))
    scenario.nodes()
    scenario.source(DATA, feedback=False, passes=2, **FIXED)
    scenario.run(20)
    scenario.assert_exact(DATA)


def test_a_node_that_gives_up_counts_the_bytes_that_it_could_have_solved_for():
    scenario = Scenario(star(0.7))
    scenario.nodes()
    scenario.source(DATA, feedback=False, **FIXED)
    scenario.run(20)
    assert "MB of data missing" in scenario.result("n1").error
