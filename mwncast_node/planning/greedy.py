"""The paper's planner: Algorithms 1 to 3, with their misprints corrected."""

import time

import numpy as np
from numpy.typing import NDArray

from mwncast_node.planning.problem import Problem, Shares

Floats = NDArray[np.float64]

PRECISION = 1e-4
"""The paper's Δ, as a part of the capacity."""
MOST_HALVINGS = 40
ZERO = 1e-12


def gain_matrix(problem: Problem) -> Floats:
    """A row for each possible relay and a column for each needy receiver, in the problem's order."""
    column = np.zeros(len(problem.direct), dtype=np.intp)
    column[problem.needy] = np.arange(len(problem.needy))
    matrix = np.zeros((len(problem.gains), len(problem.needy)))
    for row, helped in enumerate(problem.gains.values()):
        matrix[row, column[list(helped)]] = list(helped.values())
    return matrix


def solve_greedy(problem: Problem, size: int, deadline: float) -> Shares:
    """Algorithm 1: halve the range of target capacities. Once one is met, stop at the deadline."""
    gains = gain_matrix(problem)
    relays, direct = np.array(list(problem.gains)), np.array(problem.direct)
    relay_prps, needy_prps = direct[relays], direct[problem.needy]
    best: Shares = {}
    low, high = 0.0, 1.0
    for _ in range(MOST_HALVINGS):
        if high - low <= PRECISION * low or (best and time.monotonic() > deadline):
            break
        target = (low + high) / 2
        able, ends = relay_prps > target, needy_prps < target
        shares = None
        if target <= problem.ceiling:
            shares = _allocate(gains[able][:, ends], relay_prps[able], needy_prps[ends], target, size)
        if shares is None:
            high = target
        else:
            low = target
            best = {tuple(relays[able][list(rows)].tolist()): share for rows, share in shares.items()}
    return best


def _allocate(gains: Floats, relay_prps: Floats, end_prps: Floats, target: float, size: int) -> Shares | None:
    """Algorithm 2: hand out the relays' spare time, or return None if the target cannot be met."""
    by_end = np.ascontiguousarray(gains.T)
    spare = 1 - target / relay_prps
    demand = np.full(len(end_prps), target)
    waiting = np.ones(len(end_prps), dtype=bool)
    worth = by_end.sum(axis=0)
    time_left = 1.0
    shares: Shares = {}
    while waiting.any():
        chosen, gain = _select(by_end, np.where(spare > ZERO, worth, 0.0), waiting, size)
        if not chosen or time_left <= ZERO:
            # The time that remains is the source's, and the end receivers hear it.
            return shares if (demand - time_left * end_prps)[waiting].max() <= ZERO else None
        rate = end_prps + gain
        served = waiting & (rate > 0)
        share = float(min(spare[list(chosen)].min(), (demand[served] / rate[served]).min(), time_left))
        shares[chosen] = shares.get(chosen, 0.0) + share
        spare[list(chosen)] -= share
        demand -= share * rate
        time_left -= share
        satisfied = waiting & (demand <= ZERO)
        worth -= by_end[satisfied].sum(axis=0)
        waiting &= ~satisfied
    return shares


def _select(
    by_end: Floats, worth: Floats, waiting: NDArray[np.bool_], size: int
) -> tuple[tuple[int, ...], Floats]:
    """Algorithm 3: add the relay of most residual capacity, up to `size` times.

    `worth` starts as each relay's residual capacity beside the source alone. It only falls as the set
    grows, so it is brought up to date for the leaders only.
    """
    chosen: list[int] = []
    gain = np.zeros(len(waiting))
    while len(chosen) < size and len(worth):
        fresh = np.zeros(len(worth), dtype=bool)
        batch = 1 if not chosen else 32
        while not fresh[best := int(worth.argmax())] and worth[best] > ZERO:
            leaders = np.argsort(-np.where(fresh, 0.0, worth), kind="stable")[:batch]
            leaders = leaders[worth[leaders] > ZERO]
            worth[leaders] = waiting @ np.maximum(by_end[:, leaders] - gain[:, None], 0.0)
            fresh[leaders] = True
            batch *= 2
        if worth[best] <= ZERO:
            break
        chosen.append(best)
        gain = np.maximum(gain, by_end[:, best])
        worth[best] = 0.0
    return tuple(sorted(chosen)), gain
