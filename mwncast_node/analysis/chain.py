"""A Markov chain that repeats with a period and carries a backlog, which is decoded or lost as a whole."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_TINY = 1e-150
"""Smaller chances are dropped: their products are subnormal, which processors multiply very slowly."""


@dataclass(frozen=True)
class Transition:
    """The effect of consecutive slots, by the state at their start (rows) and at their end (columns)."""

    moves: Array
    carries: Array
    """The moves in which the backlog from before is neither decoded nor lost."""
    gains: Array
    """The mean backlog that was gathered in these slots and still waits."""
    backlog_loss: Array
    """The chance that the backlog from before is lost."""
    other_losses: Array
    """The mean number of other packets lost."""

    def then(self, later: "Transition") -> "Transition":
        return Transition(
            flush_to_zero(self.moves @ later.moves),
            flush_to_zero(self.carries @ later.carries),
            flush_to_zero(self.gains @ later.carries + self.moves @ later.gains),
            self.backlog_loss + self.carries @ later.backlog_loss,
            self.other_losses + self.gains @ later.backlog_loss + self.moves @ later.other_losses,
        )

    def repeated(self, times: int) -> "Transition":
        if times == 1:
            return self
        half = self.repeated(times // 2)
        return half.then(half).then(self) if times % 2 else half.then(half)

    def mean_loss(self) -> float:
        """The packets lost in these slots, in the long run, if it repeats for ever."""
        eventual_loss = np.linalg.solve(np.eye(len(self.backlog_loss)) - self.carries, self.backlog_loss)
        return float(_stationary(self.moves) @ (self.other_losses + self.gains @ eventual_loss))


def flush_to_zero(matrix: Array) -> Array:
    matrix[matrix < _TINY] = 0
    return matrix


def interleave(first: Transition, firsts: int, second: Transition, seconds: int) -> Transition:
    """So many of each transition, as evenly interleaved as they can be. The two counts are coprime."""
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
