from dataclasses import replace
from fractions import Fraction
from statistics import fmean, stdev

import numpy as np
import pytest

from mwncast_node.analysis.exact import exact_loss
from mwncast_node.analysis.paper import paper_cost, paper_delay
from mwncast_node.emulation.links import FRESH_EVERY, Link
from mwncast_node.errors import InputError, MwncastError
from mwncast_node.lab import simulator
from mwncast_node.lab.radio import NOBODY, Radio, passing
from mwncast_node.lab.results import PACKET_SIZE, SimulatedNode, packet_contents, steady_arrivals
from mwncast_node.lab.simulator import simulate, unmodelled
from mwncast_node.planning.model import LinkChange
from mwncast_node.planning.planner import make_plan
from tests.scenario import PAPER, star, table


def run(topology, window, speed, slots, channels=2, **options):
    plan = make_plan(topology, channels)
    return simulate(topology, plan, window=window, speed=Fraction(speed), slots=slots, **options)


def crowd(prp, count=16):
    """Each node is an independent sample of the same link."""
    return star(*[prp] * count)


def assert_mean(samples, expected, precision):
    """Within four standard errors, which must be small enough for that to mean something."""
    error = stdev(samples) / len(samples) ** 0.5
    assert error < precision * expected
    assert fmean(samples) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(
    ("prp", "speed", "window", "coding"),
    [
        (0.7, "0.63", 7, "dense"),
        (0.4, "1/3", 4, "dense"),
        (0.7, "0.63", 16, "systematic"),
        (0.5, "0.6", 12, "systematic"),
    ],
)
def test_loss_is_the_exact_chains(prp, speed, window, coding):
    result = run(crowd(prp), window, speed, 20_000, coding=coding)
    exact = exact_loss(prp, Fraction(speed), window, coding)
    assert_mean([node.loss for node in result.nodes.values()], exact, precision=0.1)


@pytest.mark.parametrize(("speed", "reference"), [("0.35", 0.6), ("0.56", 3.6)])
def test_delay_matches_the_reference_values_and_is_under_the_papers_bound(speed, reference):
    result = run(crowd(0.7), 64, speed, 10_000)
    assert result.loss == 0
    assert_mean([node.delay_mean for node in result.nodes.values()], reference, precision=0.05)
    assert result.delay_mean < paper_delay(0.7, float(speed))


def test_a_perfect_link_has_no_loss_no_delay_and_with_systematic_coding_no_cost():
    (node,) = run(star(1.0), 8, "3/4", 1000, coding="systematic").nodes.values()
    assert (node.decoded, node.lost, node.delay_max, node.operations) == (750, 0, 0, 0)


def test_decoding_costs_about_a_row_for_each_packet_in_the_window():
    for window in (16, 64):
        result = run(star(0.7), window, "0.63", 5000)
        assert result.operations_per_packet == pytest.approx(window, rel=0.1)
        total = result.operations_per_packet + result.coefficient_operations_per_packet
        assert total < paper_cost(0.7, 0.63, window)


def test_relays_carry_a_speed_that_the_source_alone_cannot():
    helped, alone = (run(PAPER, 48, "0.54", 10_000, channels) for channels in (2, 1))
    assert helped.loss == 0 and helped.throughput == pytest.approx(0.54, abs=0.005)
    assert alone.nodes["r3"].loss > 0.99 and alone.nodes["r2"].loss == 0


def test_the_even_schedule_cuts_delay_at_every_node():
    even, drawn = (run(PAPER, 64, "0.54", 20_000, order=order) for order in ("even", "random"))
    assert all(even.nodes[name].delay_mean < drawn.nodes[name].delay_mean for name in PAPER.receivers)


def test_a_run_depends_on_its_seed_and_not_on_how_it_is_cut_up(monkeypatch):
    whole, other = (run(PAPER, 6, "0.54", 3000, seed=seed) for seed in (5, 6))
    monkeypatch.setattr(simulator, "BATCH_SLOTS", 97)
    told = []
    assert run(PAPER, 6, "0.54", 3000, seed=5, progress=told.append) == whole != other
    assert sum(told) == 3000


def test_a_node_out_of_reach_stays_out_of_the_totals():
    result = run(star(1.0, 0.0), 4, "1/2", 1000)
    assert (result.nodes["n2"].loss, result.nodes["n2"].delay_mean) == (1, None)
    assert (result.loss, result.throughput) == (0, 0.5)


def test_timed_events_happen_at_their_slots():
    events = {"joins": {"n1": 1.0}, "deaths": {"n2": 3.0}, "changes": (LinkChange(2.0, "s", "n3", 0.0),)}
    result = run(star(1.0, 1.0, 1.0, **events), 1, "1", 4000, slot_seconds=0.001)
    assert [node.decoded for node in result.nodes.values()] == [3000, 3000, 2000]
    assert [node.lost for node in result.nodes.values()] == [1000, 999, 1999]


def test_a_node_that_depends_on_a_dead_relay_stops_decoding():
    line = table({("s", "near"): 1.0, ("near", "far"): 1.0}, deaths={"near": 1.0})
    far = run(line, 8, "0.4", 2000, slot_seconds=0.001).nodes["far"]
    assert far.decoded == pytest.approx(400, abs=3) and far.lost == pytest.approx(392, abs=3)


def test_what_is_not_modelled_gives_a_warning():
    assert unmodelled(star(0.5, burst=20), 1.0) == []
    assert "jitter" in unmodelled(star(0.5, jitter=0.01), 1.0)[0]
    late, replanning = unmodelled(star(0.5, 0.5, deaths={"n1": 0.5, "n2": 2.0}), 1.0)
    assert "before 1 of the 2 timed events" in late and "replanning is not modelled" in replanning


@pytest.mark.parametrize("burst", [1, 20])
def test_the_radio_drops_what_the_daemons_emulator_drops(burst):
    changes = (LinkChange(65.4, "s", "n1", 1.0), LinkChange(65.45, "s", "n1", 0.3))
    topology = star(0.6, burst=burst, changes=changes, deaths={"n1": 65.9})
    slots = range(FRESH_EVERY - 500, FRESH_EVERY + 500)
    one_by_one = Link(topology, "s", "n1", 3)
    expected = [one_by_one.passes(slot, (slot - 1) * 0.001) for slot in slots]
    assert passing(Link(topology, "s", "n1", 3), slots, 0.001).tolist() == expected
    assert 200 < sum(expected) < 700


def test_each_node_hears_its_equivalent_capacity_and_nothing_while_it_sends():
    plan = make_plan(PAPER, 2)
    radio = Radio(PAPER, plan, "even", 0, 0.001)
    batch = radio.batch(1, 40_000)
    for name in PAPER.receivers:
        heard = radio.hearing(name, batch) != NOBODY
        assert heard.mean() == pytest.approx(plan.capacities[name], abs=0.01)
        assert not (heard & radio.sending(name, batch)).any()
    assert radio.sending("r2", batch).mean() == pytest.approx(0.3309, abs=0.001)


def test_a_wrong_packet_stops_the_run():
    receiver = SimulatedNode(steady_arrivals(Fraction(1, 2)))
    receiver.decoder.add([(0, 1, b"\x01", packet_contents(np.arange(1)))])
    receiver.release(3)
    assert receiver.result(1.0, 3).delay_max == 2
    receiver.decoder.add([(1, 1, b"\x01", bytes(PACKET_SIZE))])
    receiver.release(4)
    with pytest.raises(MwncastError, match="differs from the one sent"):
        receiver.verify_released()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"slots": 0}, "slots"),
        ({"slots": 10**10}, "slots"),
        ({"window": 0}, "window"),
        ({"speed": 2}, "speed"),
        ({"slot_seconds": 0}, "a slot must last"),
        ({"topology": replace(PAPER, links={})}, "no receiver"),
    ],
)
def test_bad_arguments_are_named(change, named):
    with pytest.raises(InputError, match=named):
        run(**{"topology": PAPER, "window": 8, "speed": "1/2", "slots": 10} | change)


@pytest.mark.parametrize("order", ["even", "random"])
def test_on_a_shared_medium_delay_counts_from_the_slot_in_which_the_source_took_the_packet_in(order):
    topology = table({("s", "r"): 1.0, ("s", "far"): 0.1, ("r", "far"): 1.0})
    plan = make_plan(topology, 2, medium="shared")
    result = simulate(
        topology, plan, window=30, speed=Fraction(2, 5), coding="systematic", order=order, slots=10_000
    )
    assert plan.source_share < 0.6
    assert (result.nodes["r"].delay_mean, result.nodes["r"].delay_max) == (0, 0)
    assert result.nodes["far"].throughput == pytest.approx(0.4, abs=0.02)
