"""Exact loss on one link with independent losses, in an ideal field.

Each coded symbol makes the oldest unseen packet seen. Seen packets wait in a backlog: they all decode when
no packet is left unseen, and are all lost if an unseen one leaves the window first. Slots repeat with the
speed's denominator.
"""

from fractions import Fraction
from functools import cache, reduce
from itertools import groupby
from math import exp, expm1

import numpy as np

from mwncast_node.analysis.chain import Transition, flush_to_zero, interleave
from mwncast_node.analysis.nodes import check_coding
from mwncast_node.analysis.walk import check, exponent, loss_share, overshoot
from mwncast_node.coding.window import Coding

WIDEST_SOLVED = 256
"""The chain's cost grows as the cube of the window. Past this, its solution is continued in closed form."""

_ANCHORS = (120, 150, 180, 210)


def exact_loss(capacity: float, speed: Fraction, window: int, coding: Coding = "dense") -> float:
    """The long-run share of packets that are never decoded."""
    check(capacity, float(speed), window)
    check_coding(coding)
    if capacity < 1e-12 or capacity == 1:
        return 1.0 - capacity
    if window <= WIDEST_SOLVED:
        return loss_by_age(capacity, speed, window, coding)
    if speed == 1:
        return 1.0 if coding == "dense" else 1 - capacity
    if coding == "dense" or speed <= 0.9:
        return _continued(capacity, speed, window, coding)
    # With so few coded symbols in a window, a narrow one says little about a wide one.
    if speed.denominator - speed.numerator <= 2000:
        return loss_by_bookings(capacity, speed, window)
    return loss_by_age(capacity, speed, window, coding)


def loss_by_age(capacity: float, speed: Fraction, window: int, coding: Coding) -> float:
    """From the chain on the age of the oldest unseen packet, in packets, or 0 if there is none.

    The next unseen packet lies a geometric distance on: it is the very next with dense coding, and the next
    whose uncoded copy was missed with systematic coding.
    """
    advance, coded = _steps(capacity, 1.0 if coding == "dense" else 1 - capacity, window)
    moving = advance.then(coded) if coding == "dense" else advance
    period = interleave(moving, speed.numerator, coded, speed.denominator - speed.numerator)
    return min(period.mean_loss() / speed.numerator, 1.0)


def _steps(capacity: float, missed: float, window: int) -> tuple[Transition, Transition]:
    """The window moving on by a packet, and a slot with a coded symbol."""
    size = window + 1
    nothing, square = np.zeros(size), np.zeros((size, size))
    # Row a: where the next unseen packet is, once the one of age a has gone.
    distance = np.subtract.outer(np.arange(size + 1), np.arange(size))
    passed = (1 - missed) ** np.arange(size + 1)
    following = np.where(distance > 0, passed[np.maximum(distance - 1, 0)], 0.0)
    following[:, 1:] *= missed
    flush_to_zero(following)

    carries = np.eye(size, k=1)
    carries[0] = 0
    moves = carries.copy()
    moves[0, :2] = 1 - missed, missed
    moves[window] = following[size]
    expires = nothing.copy()
    expires[window] = 1
    advance = Transition(moves, carries, square, expires, expires)

    gains = capacity * following[:size]
    moves = gains + (1 - capacity) * np.eye(size)
    moves[0, 0] = 1
    carries = moves.copy()
    carries[:, 0] = gains[:, 0] = 0
    return advance, Transition(moves, carries, gains, nothing, nothing)


def loss_by_bookings(capacity: float, speed: Fraction, window: int) -> float:
    """For systematic coding, from the chain on how many of the coded slots ahead are spoken for.

    A missed packet books coded slots up to the next that will be heard, and is lost if it leaves the window
    before that. At a high speed this has far fewer states than the chain on age.
    """
    packets, slots = speed.numerator, speed.denominator

    def coded_before(packet: int) -> int:
        return packet * slots // packets - packet

    size = coded_before(window) + 2
    nothing = np.zeros(size)

    @cache
    def step(reach: int | None, times: int) -> Transition:
        """Coded slots, or packets that each stay in the window for `reach` coded slots."""
        if reach is None:
            carries = np.eye(size, k=-1)
            moves = carries.copy()
            moves[0, 0], carries[:, 0] = 1, 0
            return Transition(moves, carries, np.zeros_like(moves), nothing, nothing).repeated(times)
        miss, booked = 1 - capacity, np.arange(size)
        ahead = booked - booked[:, None]
        gains = np.where((ahead > 0) & (booked <= reach), capacity * miss ** np.abs(ahead), 0.0)
        lost = miss ** (np.maximum(reach - booked, 0) + 1)
        carries = gains + capacity * np.eye(size)
        moves = carries.copy()
        moves[booked, np.maximum(booked, reach)] += lost
        return Transition(moves, carries, gains, lost, lost).repeated(times)

    events: list[int | None] = []
    for packet in range(packets):
        events.append(coded_before(packet + window) - coded_before(packet))
        events += [None] * (coded_before(packet + 1) - coded_before(packet))
    period = reduce(Transition.then, (step(event, len(list(run))) for event, run in groupby(events)))
    return period.mean_loss() / packets


def _continued(capacity: float, speed: Fraction, window: int, coding: Coding) -> float:
    """Far from the barriers, only two of the chain's modes survive: a constant and exp(-θ·lag).

    Loss is then a sum of known functions of the window, whose weights are read from narrower windows.
    """
    theta = exponent(capacity, float(speed))
    lag_scale = 1.0 if coding == "dense" else float(1 - speed)
    known = np.array([loss_by_age(capacity, speed, anchor, coding) for anchor in _ANCHORS])
    if known.min() < 1e-200:
        return 0.0

    def terms(width: int) -> list[float]:
        lag_limit = width * lag_scale + overshoot(capacity)
        barrier = theta * lag_limit or 1e-9
        at_barrier = abs(barrier) * exp(-max(barrier, 0)) / -expm1(-abs(barrier)) / lag_limit
        return [loss_share(barrier), at_barrier, at_barrier * (at_barrier + theta / 2)]

    fitted = np.array([terms(anchor) for anchor in _ANCHORS]) / known[:, None]
    scale = np.abs(fitted).max(axis=0) + 1e-300
    weights = np.linalg.lstsq(fitted / scale, np.ones(len(known)), rcond=1e-8)[0] / scale
    return min(max(float(weights @ terms(window)), 0.0), 1.0)
