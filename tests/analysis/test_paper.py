"""The paper's formulas, against a literal reading of them."""

from fractions import Fraction
from itertools import product
from math import exp, inf

import numpy as np
import pytest

from mwncast_node.analysis.exact import exact_loss
from mwncast_node.analysis.paper import paper_cost, paper_delay, paper_loss


def literal_loss(capacity, speed, window):
    """Roots by bisection and derivatives by differences, where the product has closed forms."""

    def transform(theta):
        return capacity * exp(theta * (1 - speed)) + (1 - capacity) * exp(-theta * speed)

    lowest = np.log((1 - capacity) * speed / (capacity * (1 - speed)))

    def root(s, outer):
        inner = lowest
        for _ in range(80):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if transform(middle) < 1 / s else (inner, middle)
        return inner

    def ends(above, below):
        def generating(s):
            roots = root(s, -10), root(s, 10)
            return np.linalg.solve([[exp(-r * above), exp(r * below)] for r in roots], [1, 1])

        return generating(1), (generating(1 + 1e-6) - generating(1 - 1e-6)) / 2e-6

    (p_dl, _), (t_dl, t_dd) = ends(window - 2 * speed, speed)
    (_, p_ld), (t_ll, t_ld) = ends(1 - speed, window - 1)
    lost = p_ld * (t_dl - p_dl * window / speed) + p_dl * t_ll
    return lost / (p_ld * (t_dl + t_dd) + p_dl * (t_ll + t_ld))


@pytest.mark.parametrize("point", [(0.7, 0.63, 10), (0.7, 0.63, 20), (0.4, 0.36, 20), (0.5, 0.6, 10)])
def test_the_loss_estimate_is_the_point_process(point):
    assert paper_loss(*point) == pytest.approx(literal_loss(*point), rel=1e-4)


@pytest.mark.parametrize(("capacity", "window"), list(product((0.4, 0.5, 0.7), (10, 20, 40))))
def test_at_the_papers_load_the_estimate_is_a_little_above_the_exact_loss(capacity, window):
    speed = Fraction(str(capacity)) * 9 / 10
    assert 1 < paper_loss(capacity, float(speed), window) / exact_loss(capacity, speed, window) < 2.5


def test_the_estimate_is_continuous_through_a_load_of_one():
    below, at, above = (paper_loss(0.5, speed, 20) for speed in (0.4999, 0.5, 0.5001))
    assert below < at < above < below + 0.01


def test_the_estimate_is_a_share_everywhere():
    for point in product((0, 1e-9, 0.3, 1 - 1e-9, 1), (1e-6, 0.3, 0.999, 1), (1, 2, 20, 1024)):
        assert 0 <= paper_loss(*point) <= 1, point


@pytest.mark.parametrize(("speed", "bound"), [(0.35, 1.36), (0.56, 7.36), (0.63, 25.9), (0.665, 95.2)])
def test_the_delay_bound_matches_the_reference_values(speed, bound):
    assert paper_delay(0.7, speed) == pytest.approx(bound, rel=0.003)


def test_the_cost_bound_is_theorem_2():
    capacity, speed, window = 0.7, 0.63, 20
    drift, variance = speed - capacity, capacity * (1 - capacity)
    first, second = -speed / drift, (speed**2 * drift - variance * speed) / drift**3
    bound = (second * speed + 3 * first) / (2 * first) * window + (second * speed + first) / (2 * first)
    assert paper_cost(capacity, speed, window) == pytest.approx(bound)


def test_an_overloaded_link_has_no_bounds():
    assert paper_delay(0.5, 0.5) == paper_cost(0.5, 0.6, 20) == inf
