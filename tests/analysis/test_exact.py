"""The exact chain, against an independent implementation's figures, a hand calculation and a second chain."""

from fractions import Fraction

import pytest

from mwncast_node.analysis.exact import WIDEST_SOLVED, exact_loss, loss_by_age, loss_by_bookings
from mwncast_node.coding import MAX_WINDOW
from mwncast_node.errors import InputError


@pytest.mark.parametrize(
    ("capacity", "speed", "window", "loss"),
    [
        (0.7, "0.63", 10, 6.676e-3),
        (0.7, "0.63", 20, 3.074e-5),
        (0.7, "0.63", 40, 2.612e-10),
        (0.5, "0.45", 20, 1.615e-3),
        (0.4, "0.36", 20, 4.587e-3),
    ],
)
def test_dense_loss_matches_the_reference_values(capacity, speed, window, loss):
    assert exact_loss(capacity, Fraction(speed), window) == pytest.approx(loss, rel=1e-3, abs=0)


@pytest.mark.parametrize("coding", ["dense", "systematic"])
@pytest.mark.parametrize(
    ("speed", "loss"), [("1", 0.3), ("1/2", 0.3**2), ("1/5", 0.3**5), ("2/3", (0.3 + 0.3**2) / 2)]
)
def test_a_window_of_one_is_plain_repetition(coding, speed, loss):
    assert exact_loss(0.7, Fraction(speed), 1, coding) == pytest.approx(loss)


@pytest.mark.parametrize(
    ("capacity", "speed", "window"),
    [(0.7, "0.63", 20), (0.95, "0.92", 90), (0.4, "1/3", 7), (0.5, "0.6", 12)],
)
def test_the_two_systematic_chains_agree(capacity, speed, window):
    by_age = loss_by_age(capacity, Fraction(speed), window, "systematic")
    assert loss_by_bookings(capacity, Fraction(speed), window) == pytest.approx(by_age, rel=1e-6, abs=0)


def test_systematic_coding_needs_a_wider_window():
    speed = Fraction("0.63")
    dense = exact_loss(0.7, speed, 20)
    assert exact_loss(0.7, speed, 40, "systematic") > dense > exact_loss(0.7, speed, 60, "systematic")


def test_under_overload_only_systematic_coding_delivers():
    assert exact_loss(0.5, Fraction(3, 4), 64) > 0.999
    assert exact_loss(0.5, Fraction(3, 4), 64, "systematic") == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("capacity", "speed", "coding"),
    [(0.505, "1/2", "dense"), (0.49, "1/2", "dense"), (0.68, "2/3", "systematic")],
)
def test_a_window_too_wide_to_solve_is_continued_closely(capacity, speed, coding):
    window = WIDEST_SOLVED + 32
    solved = loss_by_age(capacity, Fraction(speed), window, coding)
    assert exact_loss(capacity, Fraction(speed), window, coding) == pytest.approx(solved, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("capacity", "speed", "window", "coding", "loss"),
    [
        (0, "1/2", 8, "dense", 1),
        (1, "1", 8, "dense", 0),
        (0.9, "1", MAX_WINDOW, "dense", 1),
        (0.9, "1", MAX_WINDOW, "systematic", 0.1),
        (0.999, "1/1000", 30, "dense", 0),
    ],
)
def test_loss_at_the_extremes_of_capacity_and_speed(capacity, speed, window, coding, loss):
    assert exact_loss(capacity, Fraction(speed), window, coding) == pytest.approx(loss)


def test_a_long_period_is_close_to_its_short_neighbour():
    near = exact_loss(0.7, Fraction(630_001, 1_000_000), 10)
    assert near == pytest.approx(exact_loss(0.7, Fraction(63, 100), 10), rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((1.1, Fraction(1, 2), 8), "capacity"),
        ((float("nan"), Fraction(1, 2), 8), "capacity"),
        ((0.7, Fraction(0), 8), "speed"),
        ((0.7, Fraction(1, 2), MAX_WINDOW + 1), "window"),
        ((0.7, Fraction(1, 2), 8, "sparse"), "coding"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(InputError, match=named):
        exact_loss(*arguments)
