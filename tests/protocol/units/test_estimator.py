"""The source's estimate of one link."""

from random import Random

import pytest

from mwncast_node.protocol.congestion.estimator import SAMPLE, LinkEstimator
from mwncast_node.protocol.params import PROBES_PER_BURST


def observe(link, prp, samples, draw, burst=1):
    """Frames are lost in whole runs of `burst`."""
    for _ in range(samples):
        link.observe(burst * sum(draw.random() < prp for _ in range(SAMPLE // burst)), SAMPLE)
    return link


@pytest.mark.parametrize("prp", [0.05, 0.4, 0.9, 1.0])
def test_it_converges_on_the_link_and_plans_just_under_it(prp):
    link = observe(LinkEstimator(), prp, 60, Random(1))
    assert link.measured == pytest.approx(prp, abs=0.015)
    assert link.measured - 0.01 < link.lower_bound < link.measured
    assert link.dispersion == 1


def test_few_trials_leave_a_wide_margin():
    few, many = LinkEstimator(), LinkEstimator()
    few.observe(8, 10)
    many.observe(800, 1000)
    assert few.measured == many.measured
    assert few.lower_bound < 0.7 and many.lower_bound > 0.79
    assert LinkEstimator().lower_bound == 0


@pytest.mark.parametrize(("before", "after"), [(0.99, 0.7), (0.5, 0.95)])
def test_a_change_is_followed_within_three_samples(before, after):
    draw = Random(2)
    link = observe(observe(LinkEstimator(), before, 40, draw), after, 3, draw)
    assert link.measured == pytest.approx(after, abs=0.06)


def test_a_table_stands_until_the_counts_contradict_it():
    assert observe(LinkEstimator(0.8), 0.8, 40, Random(3)).lower_bound == 0.8
    wrong = LinkEstimator(0.9)
    wrong.observe(0, PROBES_PER_BURST - 1)
    assert wrong.lower_bound == 0.9
    assert observe(wrong, 0.4, 3, Random(3)).lower_bound < 0.45


def test_bursts_show_as_dispersion_until_they_are_forgotten():
    link = observe(LinkEstimator(), 0.7, 40, Random(4), burst=16)
    assert 8 < link.dispersion < 32
    link.forget_bursts()
    assert link.dispersion == 1
