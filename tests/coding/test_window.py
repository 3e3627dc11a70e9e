import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mwncast_node.coding.window import MovingWindow
from mwncast_node.errors import InputError

speeds = st.fractions(Fraction(1, 100), 1, max_denominator=100)
codings = st.sampled_from(["dense", "systematic"])
HALF = Fraction(1, 2)


@given(st.integers(1, 40), speeds, st.lists(st.integers(0, 50), max_size=8))
def test_the_head_is_the_ceiling_of_speed_times_slot_however_slots_are_batched(width, speed, batches):
    window, sent = MovingWindow(width, speed, "dense"), []
    for slots in batches:
        head = window.head + window.wanted(slots)
        sent += window.advance(slots)
        assert window.head == head
    heads = [math.ceil(speed * slot) for slot in range(1, sum(batches) + 1)]
    assert sent == [(max(0, head - width), min(head, width)) for head in heads]


def test_no_rounding_error():
    assert MovingWindow(8, Fraction(7, 100), "dense").wanted(100) == 7


def test_systematic_sends_each_packet_alone_once():
    window = MovingWindow(3, Fraction(2, 3), "systematic", start=10)
    assert window.advance(6) == [(10, 1), (11, 1), (10, 2), (12, 1), (13, 1), (11, 3)]


def test_a_window_with_no_input_stays_put_and_saves_no_credit():
    window = MovingWindow(4, HALF, "systematic")
    assert window.advance(5, available=0) == []
    assert window.advance(100, available=2)[3:] == [(0, 2)] * 97
    assert window.advance(4) == [(2, 1), (0, 3), (3, 1), (0, 4)]


def test_a_closed_window_takes_a_packet_in_at_once():
    window = MovingWindow(4, Fraction(1, 10), "dense")
    window.advance(1)
    window.forget(99)
    assert window.floor == window.head == 1
    assert window.advance(3, available=0) == []
    assert window.advance(1) == [(1, 1)]


def test_a_wider_window_does_not_reach_back():
    window = MovingWindow(2, Fraction(1), "dense")
    window.advance(5)
    window.retune(4, Fraction(1), "dense")
    assert window.advance(3) == [(3, 3), (3, 4), (4, 4)]


@given(st.lists(st.tuples(st.integers(1, 9), speeds, codings, st.integers(0, 20), st.integers(0, 9))))
def test_no_symbol_reaches_below_an_earlier_floor(steps):
    window = MovingWindow(5, HALF, "dense")
    for width, speed, coding, slots, available in steps:
        floor, head = window.floor, window.head
        window.forget(head - available)
        window.retune(width, speed, coding)
        wanted = window.wanted(slots)
        for first, count in window.advance(slots, available):
            assert floor <= first < first + count <= window.head
            assert count <= width
        assert window.floor >= floor
        assert window.head - head == min(wanted, available)


@pytest.mark.parametrize(
    "settings",
    [
        (0, HALF, "dense"),
        (1025, HALF, "dense"),
        (4, HALF * 0, "dense"),
        (4, HALF * 3, "dense"),
        (4, HALF, "x"),
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError):
        MovingWindow(*settings)
