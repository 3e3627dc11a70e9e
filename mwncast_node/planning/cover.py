"""The linear program behind every plan for a shared medium: the fewest frames that give each node its due.

    minimise Σ x(i) over x ≥ 0, with Σ x(i) · p(i, j) ≥ need(j) for each node j

A small one is solved here, because importing numpy and HiGHS takes longer than a source's whole start-up.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mwncast_node.cancellation import checkpoint

Demand = tuple[Mapping[int, float], float]
"""The PRP at which a node hears each sender that may serve it, and the symbols that it needs."""

MAX_SMALL_CELLS = 1200
"""Rows times columns. A tableau of this size is solved in a millisecond or two."""
ZERO = 1e-11


class Cover(NamedTuple):
    frames: dict[int, float]
    """For each sender that sends any."""
    prices: list[float]
    """For each demand, the frames that one more symbol for it would cost: the program's dual values."""


def least_cover(demands: Sequence[Demand]) -> Cover | None:
    """None if some demand has no sender."""
    checkpoint()
    if not all(links for links, _ in demands):
        return None
    senders = sorted({sender for links, _ in demands for sender in links})
    if len(demands) * (len(senders) + len(demands)) <= MAX_SMALL_CELLS:
        frames, prices = _dual_simplex(demands, senders)
    else:
        from mwncast_node.planning.highs import solve_cover

        frames, prices = solve_cover(demands, senders)
    used = {sender: amount for sender, amount in zip(senders, frames, strict=True) if amount > 1e-9}
    # Whatever the solver's tolerances left short, or a solver that gave up, is made good here.
    for links, need in demands:
        short = need - sum(amount * links.get(sender, 0.0) for sender, amount in used.items())
        if short > 1e-9:
            best = max(links, key=lambda sender: (short > 1e-5 or sender in used, links[sender]))
            used[best] = used.get(best, 0.0) + short / links[best]
    return Cover(used, prices)


def _dual_simplex(demands: Sequence[Demand], senders: Sequence[int]) -> tuple[list[float], list[float]]:
    height, width = len(demands), len(senders)
    table = [
        [-links.get(sender, 0.0) for sender in senders] + [float(i == k) for k in range(height)] + [-need]
        for i, (links, need) in enumerate(demands)
    ]
    table.append([1.0] * width + [0.0] * (height + 1))
    basis = list(range(width, width + height))
    for _ in range(20 * height):
        leaving = min(range(height), key=lambda i: table[i][-1])
        row, costs = table[leaving], table[height]
        ratios = [(costs[c] / -row[c], c) for c in range(width + height) if row[c] < -ZERO]
        if row[-1] > -ZERO or not ratios:
            break
        basis[leaving] = min(ratios)[1]
        pivot(table, leaving, basis[leaving])
    values = {column: table[i][-1] for i, column in enumerate(basis)}
    return [values.get(column, 0.0) for column in range(width)], table[height][width:-1]


def pivot(table: list[list[float]], row: int, column: int) -> None:
    scale = table[row][column]
    scaled = table[row] = [value / scale for value in table[row]]
    for i, other in enumerate(table):
        if i != row and (factor := other[column]):
            table[i] = [value - factor * part for value, part in zip(other, scaled, strict=True)]
