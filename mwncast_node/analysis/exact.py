"""Exact loss on one link with independent losses, in an ideal field.

The state is the age of the oldest unseen packet, in packets, or 0 if there is none. A coded symbol makes
that packet seen, and the next unseen one lies a geometric distance on: the very next with dense coding, the
next whose uncoded copy was missed with systematic coding. Seen packets wait in a backlog. They all decode
when the age returns to 0, and are all lost if it passes the window first.

Slots repeat with the speed's denominator. Euclid's algorithm builds that period from a number of matrix
products that grows only as the denominator's logarithm.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from mwncast_node.analysis.nodes import check_coding
from mwncast_node.analysis.walk import check
from mwncast_node.coding.window import Coding

Array = NDArray[np.float64]

_TINY = 1e-150
"""Smaller chances are dropped: their products are subnormal, which processors multiply very slowly."""


@dataclass(frozen=True)
class _Stretch:
    """What some slots in a row do, by the age at their start (rows) and at their end (columns)."""

    moves: Array
    carries: Array
    """The moves in which the backlog from before is neither decoded nor lost."""
    gains: Array
    """The mean backlog that was gathered in these slots and still waits."""
    dooms: Array
    """The chance that the backlog from before is lost."""
    loses: Array
    """The mean number of other packets lost."""

    def then(self, later: "_Stretch") -> "_Stretch":
        return _Stretch(
            _flushed(self.moves @ later.moves),
            _flushed(self.carries @ later.carries),
            _flushed(self.gains @ later.carries + self.moves @ later.gains),
            self.dooms + self.carries @ later.dooms,
            self.loses + self.gains @ later.dooms + self.moves @ later.loses,
        )

    def repeated(self, times: int) -> "_Stretch":
        if times == 1:
            return self
        half = self.repeated(times // 2)
        return half.then(half).then(self) if times % 2 else half.then(half)


def exact_loss(capacity: float, speed: Fraction, window: int, coding: Coding = "dense") -> float:
    """The long-run share of packets that are never decoded."""
    check(capacity, float(speed), window)
    check_coding(coding)
    if capacity in (0, 1):
        return 1.0 - capacity
    return chain_loss(capacity, speed, window, coding)


def chain_loss(capacity: float, speed: Fraction, window: int, coding: Coding) -> float:
    missed = 1.0 if coding == "dense" else 1 - capacity
    advance, coded = _steps(capacity, missed, window)
    moving = advance.then(coded) if coding == "dense" else advance
    period = _period(moving, speed.numerator, coded, speed.denominator - speed.numerator)
    ages = _stationary(period.moves)
    doomed = _doomed(period)
    return min(float(ages @ (period.loses + period.gains @ doomed)) / speed.numerator, 1.0)


def _flushed(matrix: Array) -> Array:
    matrix[matrix < _TINY] = 0
    return matrix


def _steps(capacity: float, missed: float, window: int) -> tuple[_Stretch, _Stretch]:
    """The window moving on by a packet, and a slot with a coded symbol."""
    size = window + 1
    nothing, square = np.zeros(size), np.zeros((size, size))
    # Row a: where the next unseen packet is, once the one of age a has gone.
    distance = np.subtract.outer(np.arange(size + 1), np.arange(size))
    passed = (1 - missed) ** np.arange(size + 1)
    following = np.where(distance > 0, passed[np.maximum(distance - 1, 0)], 0.0)
    following[:, 1:] *= missed
    _flushed(following)

    carries = np.eye(size, k=1)
    carries[0] = 0
    moves = carries.copy()
    moves[0, :2] = 1 - missed, missed
    moves[window] = following[size]
    expires = nothing.copy()
    expires[window] = 1
    advance = _Stretch(moves, carries, square, expires, expires)

    gains = capacity * following[:size]
    moves = gains + (1 - capacity) * np.eye(size)
    moves[0, 0] = 1
    carries = moves.copy()
    carries[:, 0] = gains[:, 0] = 0
    return advance, _Stretch(moves, carries, gains, nothing, nothing)


def _period(first: _Stretch, firsts: int, second: _Stretch, seconds: int) -> _Stretch:
    """So many of each stretch, as evenly interleaved as they can be. The two counts are coprime."""
    while firsts and seconds:
        if firsts >= seconds:
            second = first.repeated(firsts // seconds).then(second)
            firsts %= seconds
        else:
            first = first.then(second.repeated(seconds // firsts))
            seconds %= firsts
    return first if firsts else second


def _stationary(moves: Array) -> Array:
    """By Grassmann, Taksar and Heyman's elimination, which never subtracts and so keeps tiny chances."""
    moves = moves.copy()
    lowest = 0
    for age in range(len(moves) - 1, 0, -1):
        leaves = moves[age, :age].sum()
        if leaves < _TINY:
            lowest = age
            break
        moves[:age, age] /= leaves
        moves[:age, :age] += np.outer(moves[:age, age], moves[age, :age])
    ages = np.zeros(len(moves))
    ages[lowest] = 1
    for age in range(lowest + 1, len(moves)):
        ages[age] = ages[:age] @ moves[:age, age]
        if ages[age] > 1:
            ages /= ages[age]
    total: float = ages.sum()
    return ages / total


def _doomed(period: _Stretch) -> Array:
    """The chance that a backlog is lost in the end, by the age at the start of a period."""
    return np.linalg.solve(np.eye(len(period.dooms)) - period.carries, period.dooms).astype(np.float64)
