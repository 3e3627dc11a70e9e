import random
from itertools import groupby
from statistics import fmean

import pytest

from mwncast_node.emulation.links import FRESH_EVERY, Link
from mwncast_node.planning.model import Conditions, LinkChange, Topology

SLOTS = range(1, 60_001)


def link(prp=0.7, seed=1, ends=("s", "a"), **conditions):
    links = {("s", "a"): prp, ("a", "s"): prp}
    return Link(Topology("s", ("a",), links, conditions=Conditions(**conditions)), *ends, seed)


def pattern(one, slots=SLOTS, elapsed=0.0):
    return [one.passes(slot, elapsed) for slot in slots]


def mean_loss_run(heard):
    return fmean(len(list(run)) for state, run in groupby(heard) if not state)


@pytest.mark.parametrize(
    ("prp", "burst", "run"), [(0.7, 1, 1 / 0.7), (0.7, 8, 8), (0.3, 20, 20), (0.2, 2, 1 / 0.2)]
)
def test_mean_prp_and_run_length(prp, burst, run):
    heard = pattern(link(prp, burst=burst))
    assert fmean(heard) == pytest.approx(prp, abs=0.02)
    assert mean_loss_run(heard) == pytest.approx(run, rel=0.06)


@pytest.mark.parametrize("burst", [1, 20])
def test_perfect_and_absent_links(burst):
    assert all(pattern(link(1.0, burst=burst), range(500)))
    assert not any(pattern(link(0.0, burst=burst), range(500)))


@pytest.mark.parametrize("burst", [1, 20])
@pytest.mark.parametrize("start", [1, FRESH_EVERY - 1000, 2**40])
def test_order_of_asking_does_not_matter(burst, start):
    slots = list(range(start, start + 2000))
    expected = dict(zip(slots, pattern(link(burst=burst), slots), strict=True))
    random.Random(0).shuffle(slots)
    assert pattern(link(burst=burst), slots) == [expected[slot] for slot in slots]


def test_seeds_and_directions_are_independent():
    base = pattern(link(0.5), range(10_000))
    for other in (link(0.5, seed=2), link(0.5, ends=("a", "s"))):
        same = fmean(a == b for a, b in zip(base, pattern(other, range(10_000)), strict=True))
        assert same == pytest.approx(0.5, abs=0.02)


def test_timed_events():
    changes = (LinkChange(5, "s", "a", 1.0), LinkChange(3, "s", "a", 0.25), LinkChange(2, "a", "s", 0.0))
    one = link(1.0, changes=changes, joins={"a": 1}, deaths={"s": 7})
    seen = [fmean(pattern(one, range(4000), elapsed)) for elapsed in (0, 1, 2.5, 3, 5, 7)]
    assert seen == pytest.approx([0, 1, 1, 0.25, 1, 0], abs=0.02)
    assert not one.passes_control(0, 1, 0.5)


def test_control_frames_draw_apart_unless_a_burst_covers_their_slot():
    bursty = link(burst=20)
    for one, slot in ((link(), 9), (bursty, 0)):
        assert fmean(one.passes_control(slot, serial) for serial in range(9000)) == pytest.approx(
            0.7, abs=0.02
        )
    assert [bursty.passes_control(slot, 1) for slot in range(1, 500)] == pattern(bursty, range(1, 500))


def test_latency_is_delay_plus_uniform_jitter():
    one = link(delay=0.01, jitter=0.02)
    times = [one.latency(slot) for slot in range(5000)]
    assert 0.01 <= min(times) < max(times) <= 0.03
    assert fmean(times) == pytest.approx(0.02, rel=0.02)
    assert link(delay=0.01).latency(3) == 0.01
