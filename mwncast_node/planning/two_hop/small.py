"""The optimal plan of a small network, without numpy or HiGHS.

Importing those two takes longer than the rest of a source's start-up, and a program with a few dozen
columns does not need them: list every relay set and pivot on a dense tableau.
"""

from itertools import combinations
from math import comb

from mwncast_node.planning.cover import ZERO, pivot
from mwncast_node.planning.two_hop.problem import Problem, Shares

MAX_ROWS = 16
MOST_SETS = 64


def is_small(problem: Problem, size: int) -> bool:
    relays = len(problem.gains)
    if relays + len(problem.underserved) > MAX_ROWS:
        return False
    return sum(comb(relays, count) for count in range(1, size + 1)) <= MOST_SETS


def solve_small(problem: Problem, size: int) -> Shares:
    """The best shares over sets of at most `size` relays."""
    relays = list(problem.gains)
    while True:
        capacity, shares = _solve_among(problem, relays, size)
        # A candidate relay limits the capacity to its own PRP even if it never sends. Once the capacity
        # reaches that, solve again without it.
        able = [relay for relay in relays if problem.direct[relay] > capacity + ZERO]
        if able == relays:
            return shares
        relays = able


def _solve_among(problem: Problem, relays: list[int], size: int) -> tuple[float, Shares]:
    sets = [chosen for count in range(1, size + 1) for chosen in combinations(relays, count)]
    direct, gains = problem.direct, problem.gains
    # Columns: the capacity, then each set's share. Every row reads "at most its limit".
    rows = [[0.0] + [1.0] * len(sets), [1.0] + [0.0] * len(sets)]
    rows += [[1.0] + [direct[relay] * (relay in chosen) for chosen in sets] for relay in relays]
    rows += [
        [1.0] + [-max(gains[relay].get(node, 0.0) for relay in chosen) for chosen in sets]
        for node in problem.underserved
    ]
    limits = [1.0, problem.ceiling, *(direct[node] for node in relays + problem.underserved)]
    most_capacity = [1.0] + [0.0] * len(sets)
    least_air_time = [0.0] + [-float(len(chosen)) for chosen in sets]
    capacity, *shares = _simplex(rows, limits, most_capacity, least_air_time)
    return capacity, {chosen: share for chosen, share in zip(sets, shares, strict=True) if share > 0}


def _simplex(
    rows: list[list[float]], limits: list[float], first: list[float], second: list[float]
) -> list[float]:
    """Maximise `first`, and among its optima `second`, over x ≥ 0 with rows·x ≤ limits, all limits ≥ 0."""
    height, width = len(rows), len(first)
    table = [row + [float(i == k) for k in range(height)] + [limits[i]] for i, row in enumerate(rows)]
    table += [objective + [0.0] * (height + 1) for objective in (first, second)]
    basis = list(range(width, width + height))
    columns = list(range(width + height))
    for objective in (height, height + 1):
        # Bland's rule cannot cycle in exact arithmetic; the count guards against rounding.
        for _ in range(20 * (width + height)):
            entering = next((c for c in columns if table[objective][c] > ZERO), None)
            if entering is None:
                break
            ratios = [
                (max(table[i][-1], 0.0) / table[i][entering], basis[i], i)
                for i in range(height)
                if table[i][entering] > ZERO
            ]
            if not ratios:
                break
            leaving = min(ratios)[2]
            pivot(table, leaving, entering)
            basis[leaving] = entering
        columns = [c for c in columns if table[objective][c] >= -ZERO]
    values = {column: table[i][-1] for i, column in enumerate(basis)}
    return [values.get(column, 0.0) for column in range(width)]
