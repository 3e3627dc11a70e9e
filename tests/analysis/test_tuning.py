"""The automatic window and speed, held to their targets by the exact chain and by the simulator."""

import subprocess
import sys
from fractions import Fraction
from itertools import product
from math import inf

import pytest

from mwncast_node.analysis.exact import exact_loss
from mwncast_node.analysis.tuning import LIVE_DELAY, MAX_DENOMINATOR, Needs, choose
from mwncast_node.errors import InputError
from mwncast_node.lab.schemes import dispersion
from mwncast_node.lab.simulator import simulate
from mwncast_node.planning.cells import random_cell
from mwncast_node.planning.planner import make_plan
from tests.daemons import environment
from tests.scenario import PAPER, star, table

LINE = table({("s", "near"): 0.8, ("near", "far"): 0.8})
"""`far` hears nothing but a relay."""


def tune(topology, **needs):
    return choose(topology, make_plan(topology, 2), Needs(**needs))


def run(topology, tuning, slots, order="even"):
    settings = {"window": tuning.window, "speed": tuning.speed, "coding": tuning.coding}
    return simulate(topology, make_plan(topology, 2), **settings, order=order, slots=slots, seed=1)


@pytest.mark.parametrize("coding", ["dense", "systematic"])
def test_a_loss_target_holds_by_the_exact_chain(coding):
    for prp, target, widest in product((0.3, 0.7, 0.9, 0.98), (1e-2, 1e-4, 1e-8), (8, 48)):
        tuning = tune(star(prp, 0.99), coding=coding, target_loss=target, max_window=widest)
        assert tuning.warning is None
        assert tuning.window <= widest and tuning.speed.denominator <= MAX_DENOMINATOR
        assert exact_loss(prp, tuning.speed, tuning.window, coding) <= target, (prp, target, widest)


@pytest.mark.parametrize("coding", ["dense", "systematic"])
def test_a_loss_target_costs_little_more_speed_than_it_must(coding):
    tuning = tune(star(0.7), coding=coding, target_loss=1e-6, max_window=32)
    assert exact_loss(0.7, tuning.speed * Fraction(103, 100), 32, coding) > 1e-6


@pytest.mark.parametrize(
    ("topology", "coding", "order"),
    [
        (PAPER, "dense", "even"),
        (PAPER, "dense", "random"),
        (PAPER, "systematic", "even"),
        (LINE, "dense", "even"),
        (LINE, "systematic", "random"),
    ],
)
def test_a_loss_target_holds_at_the_worst_node_behind_relays(topology, coding, order):
    # A narrow window keeps runs of losses short, so that there are enough of them to count.
    tuning = tune(topology, coding=coding, order=order, target_loss=0.01, window=5)
    assert tuning.warning is None
    assert 0 < run(topology, tuning, 50_000, order).worst_loss <= 0.01


def test_what_systematic_coding_costs_a_relay_is_counted_for_its_listener():
    """`far` hears no uncoded packet, but its relay does, and so has less of the window to catch up in."""
    dense, systematic = (tune(LINE, coding=c, target_loss=0.01, window=12) for c in ("dense", "systematic"))
    assert systematic.speed < dense.speed
    assert run(LINE, systematic, 150_000).worst_loss <= 0.01


def test_a_loss_target_holds_at_the_worst_node_of_a_cell():
    cell = random_cell(12, 2)
    tuning = tune(cell, target_loss=0.01, window=5)
    assert make_plan(cell, 2).relays
    assert 1e-3 < run(cell, tuning, 25_000).worst_loss <= 0.01


def test_a_loss_target_holds_through_bursts():
    bursty = star(0.8, burst=6)
    told = tune(bursty, target_loss=5e-3, window=24, dispersion=dispersion(bursty, make_plan(bursty, 1)))
    untold = tune(bursty, target_loss=5e-3, window=24)
    assert run(bursty, told, 150_000).worst_loss <= 5e-3 < run(bursty, untold, 30_000).worst_loss


@pytest.mark.parametrize("topology", [star(0.7, 0.9), PAPER, LINE])
@pytest.mark.parametrize(("needs", "slots"), [({"max_delay": 30}, 30), ({"live": True}, LIVE_DELAY)])
def test_a_delay_target_holds_at_the_worst_node(topology, needs, slots):
    tuning = tune(topology, **needs)
    assert tuning.warning is None
    worst = max(node.delay_p99 for node in run(topology, tuning, 60_000).nodes.values())
    assert 0.5 * slots < worst <= slots


@pytest.mark.parametrize(
    ("needs", "said"),
    [
        ({"target_loss": 1e-9, "window": 4, "load": 0.9}, "a loss of 1e-09 cannot be met: expect 0."),
        ({"target_loss": 1e-15, "max_window": 1, "load": 0.2}, "a loss of 1e-15 cannot be met"),
        ({"max_delay": 1}, "a delay of 1 slots cannot be met"),
        ({"max_delay": 20, "load": 0.95}, "a delay of 20 slots cannot be met"),
        ({"speed": Fraction(7, 10)}, "a speed of 0.7 is not below the capacity of 0.602"),
        ({"feedback": False, "packets": 10_000, "window": 8, "load": 0.9}, "every copy is complete is only"),
    ],
)
def test_a_target_that_cannot_be_met_gives_a_warning(needs, said):
    assert said in tune(PAPER, **needs).warning


def test_no_reachable_receiver_gives_a_warning():
    tuning = tune(star(0.0), packets=10)
    assert (tuning.warning, tuning.complete) == ("no receiver can be reached", 0)


def test_what_the_user_fixes_is_kept():
    tuning = tune(PAPER, window=7, speed=Fraction(11, 20), coding="systematic")
    assert (tuning.window, tuning.speed, tuning.coding) == (7, Fraction(11, 20), "systematic")
    assert tune(PAPER, load=0.5).speed == pytest.approx(0.3011, abs=1e-3)


def test_the_default_leaves_room_for_the_promised_throughput():
    tuning = tune(PAPER, packets=14_000)
    assert tuning.speed * (1 - tuning.loss) > 0.575
    assert tuning.speed < 0.6022


def test_coefficient_bytes_count_against_the_window():
    assert (
        tune(PAPER, max_payload=200).window
        < tune(PAPER).window
        < tune(PAPER, coefficient_bytes_reserved=True).window
    )


def test_a_short_transfer_runs_slower_for_a_shorter_tail():
    short, long = tune(PAPER, packets=100), tune(PAPER, packets=100_000)
    assert short.speed < long.speed and short.tail < long.tail
    assert 0 == long.tail_for(0) < long.tail_for(1) < long.tail_for(20) <= long.tail_for(10_000) == long.tail


@pytest.mark.parametrize(("packets", "lowest", "highest"), [(3999, 0.9, 0.985), (10**6, 0.985, 0.99)])
def test_only_a_long_file_takes_the_highest_load(packets, lowest, highest):
    assert lowest < tune(star(0.9), packets=packets).speed / 0.9 <= highest + 1e-9


def test_without_feedback_the_window_grows_with_the_file():
    small, large = (tune(star(0.7), feedback=False, packets=n, coding="dense") for n in (1000, 10**7))
    assert small.window < large.window
    assert min(small.complete, large.complete) > 1 - 1e-5
    assert exact_loss(0.7, large.speed, large.window) * 10**7 < 1e-3


def test_the_choice_of_coding():
    assert tune(star(0.95), packets=14_000).coding == "systematic"
    assert tune(PAPER, packets=14_000).coding == "dense"
    assert tune(PAPER, live=True).coding == "systematic"


def test_any_link_gives_usable_settings():
    for prp, packets, feedback in product(
        (1e-6, 0.002, 0.05, 0.999, 1.0), (None, 0, 1, 10**9), (True, False)
    ):
        tuning = tune(star(prp), packets=packets, feedback=feedback)
        assert 1 <= tuning.window <= 1024 and 0 < tuning.speed <= 1 and 0 < tuning.tail < inf
        assert 0 <= tuning.loss <= 1
        assert tuning.speed < prp or "not below the capacity" in tuning.warning


@pytest.mark.parametrize(
    ("needs", "named"),
    [
        ({"window": 0}, "window"),
        ({"speed": Fraction(3, 2)}, "speed"),
        ({"load": float("nan")}, "load"),
        ({"target_loss": 0}, "target loss"),
        ({"max_delay": inf}, "maximum delay"),
        ({"packets": -1}, "number of packets"),
        ({"coding": "sparse"}, "coding"),
    ],
)
def test_bad_needs_are_named(needs, named):
    with pytest.raises(InputError, match=f"the {named} must be"):
        Needs(**needs)


def test_a_source_tunes_without_loading_numpy():
    code = "import sys, mwncast_node.analysis.tuning; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], env=environment()).returncode == 0
