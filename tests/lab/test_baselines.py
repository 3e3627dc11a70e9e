"""The baselines must be as good as theory says: beating a weak one would prove nothing."""

from fractions import Fraction
from math import comb

import pytest

from mwncast_node.errors import InputError
from mwncast_node.lab.baselines import simulate_anc, simulate_rlnc
from mwncast_node.planning.planner import make_plan
from tests.scenario import PAPER, star


def rlnc(topology, block, slots, channels=1, **options):
    return simulate_rlnc(topology, make_plan(topology, channels), block=block, slots=slots, **options)


def ideal_block_time(prp, nodes, block):
    """The mean slots until every node has heard `block` symbols."""

    def done(slots):
        return sum(comb(slots, k) * prp**k * (1 - prp) ** (slots - k) for k in range(block, slots + 1))

    return sum(1 - done(slots) ** nodes for slots in range(6 * block + 30))


@pytest.mark.parametrize(("nodes", "block"), [(1, 20), (8, 20), (8, 4)])
def test_rlnc_takes_as_long_as_its_slowest_node_and_no_longer(nodes, block):
    result = rlnc(star(*[0.7] * nodes), block, 15_000)
    assert result.loss == 0
    assert result.throughput == pytest.approx(block / ideal_block_time(0.7, nodes, block), rel=0.015)


def test_rlnc_delays_a_packet_until_its_block_decodes():
    result = rlnc(star(1.0), 10, 2000)
    assert result.delay_mean == pytest.approx(9, abs=0.1)
    assert result.throughput > 0.99


def test_cooperative_rlnc_uses_the_relays_and_nears_capacity_with_large_blocks():
    alone, small, large = (rlnc(PAPER, b, 8000, k).throughput for b, k in ((20, 1), (20, 2), (200, 2)))
    assert alone < 0.41 < 0.5 < small < 0.56 < large < 0.61


def test_anc_reaches_the_weakest_links_capacity_with_no_loss():
    result = simulate_anc(star(0.5, 0.7, 0.9), speed=Fraction(1, 2), slots=10_000)
    assert [(node.decoded, node.lost) for node in result.nodes.values()] == [(5000, 0)] * 3
    assert result.throughput > 0.485
    weak, middling, strong = (node.delay_mean for node in result.nodes.values())
    assert weak > 10 * middling > 10 * strong


def test_anc_codes_over_its_queue_and_not_over_all_that_is_undecoded():
    """With a lone receiver the queue's head is seen, and so dropped, with each symbol heard."""
    result = simulate_anc(star(0.7), speed=Fraction(1, 5), slots=5000)
    assert result.operations_per_packet < 0.1
    assert result.delay_mean == pytest.approx(0.3 / 0.7, abs=0.08)


@pytest.mark.parametrize("scheme", ["rlnc", "anc"])
def test_nobody_waits_for_a_node_that_is_dead_or_out_of_reach(scheme):
    topology = star(1.0, 0.5, 0.0, deaths={"n2": 0.1})
    options = {"slots": 2000, "slot_seconds": 0.001}
    if scheme == "rlnc":
        result = rlnc(topology, 10, **options)
    else:
        result = simulate_anc(topology, speed=Fraction(19, 20), **options)
    assert result.nodes["n1"].throughput > 0.93 and result.nodes["n1"].lost == 0
    assert result.nodes["n2"].loss > 0.9


def test_a_block_too_large_is_refused():
    with pytest.raises(InputError, match="a block must be from 1 to 1024"):
        rlnc(PAPER, 1025, 10)
