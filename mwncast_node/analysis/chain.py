"""A Markov chain that repeats with a period and carries a backlog, which is decoded or lost as a whole."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_TINY = 1e-150
"""Smaller chances are dropped: their products are subnormal, which processors multiply very slowly."""


@dataclass(frozen=True)
class Stretch:
    """What some slots in a row do, by the state at their start (rows) and at their end (columns)."""

    moves: Array
    carries: Array
    """The moves in which the backlog from before is neither decoded nor lost."""
    gains: Array
    """The mean backlog that was gathered in these slots and still waits."""
    dooms: Array
    """The chance that the backlog from before is lost."""
    loses: Array
    """The mean number of other packets lost."""

    def then(self, later: "Stretch") -> "Stretch":
        return Stretch(
            flushed(self.moves @ later.moves),
            flushed(self.carries @ later.carries),
            flushed(self.gains @ later.carries + self.moves @ later.gains),
            self.dooms + self.carries @ later.dooms,
            self.loses + self.gains @ later.dooms + self.moves @ later.loses,
        )

    def repeated(self, times: int) -> "Stretch":
        if times == 1:
            return self
        half = self.repeated(times // 2)
        return half.then(half).then(self) if times % 2 else half.then(half)

    def mean_loss(self) -> float:
        """The packets lost in this stretch, in the long run, if it repeats for ever."""
        doomed = np.linalg.solve(np.eye(len(self.dooms)) - self.carries, self.dooms)
        return float(_stationary(self.moves) @ (self.loses + self.gains @ doomed))


def flushed(matrix: Array) -> Array:
    matrix[matrix < _TINY] = 0
    return matrix


def interleave(first: Stretch, firsts: int, second: Stretch, seconds: int) -> Stretch:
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
    for state in range(len(moves) - 1, 0, -1):
        leaves = moves[state, :state].sum()
        if leaves < _TINY:
            lowest = state
            break
        moves[:state, state] /= leaves
        moves[:state, :state] += np.outer(moves[:state, state], moves[state, :state])
    chances = np.zeros(len(moves))
    chances[lowest] = 1
    for state in range(lowest + 1, len(moves)):
        chances[state] = chances[:state] @ moves[:state, state]
        if chances[state] > 1:
            chances /= chances[state]
    total: float = chances.sum()
    return chances / total
