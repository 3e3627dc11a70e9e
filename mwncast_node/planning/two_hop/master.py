"""The planner's linear program, over the relay sets found so far, on HiGHS.

    maximise C over shares x ≥ 0, one for each relay set S, with
      Σ x(S) ≤ 1
      C + p(i) · Σ x(S) over the sets that hold i ≤ p(i)    for a relay i, which hears nothing while it sends
      C − Σ x(S) · gain(S, j) ≤ p(j)                        for an underserved receiver j

where p is the PRP from the source. Most receivers are served in passing, so one gets its row only when a
solution has left it short.
"""

from collections.abc import Sequence

import numpy as np

from mwncast_node.planning.budget import WorkBudget
from mwncast_node.planning.highs import UNBOUNDED, new_solver, solved
from mwncast_node.planning.two_hop.greedy import Floats, gain_matrix
from mwncast_node.planning.two_hop.pricing import CALL_COST, Rows
from mwncast_node.planning.two_hop.problem import Problem, Shares

TOLERANCE = 1e-9
ROWS_AT_ONCE = 12


class MasterProblem:
    """Relays and receivers are numbered as the rows and columns of `gains`."""

    def __init__(self, problem: Problem, budget: WorkBudget) -> None:
        self.gains = gain_matrix(problem)
        self._nodes = list(problem.gains)
        self.relay_prps = np.array([problem.direct[relay] for relay in self._nodes])
        self._end_prps = np.array([problem.direct[node] for node in problem.underserved])
        self._budget = budget
        self.capacity = problem.floor
        self.shares: Shares = {}
        """The last solution that left no receiver short."""
        self.failed = False
        """HiGHS gave up on the program, so there are no prices."""
        self.air_cost = 0.0
        """What a relay's slot costs in the objective."""

        self._sets: list[Rows] = []
        self._set_gains = np.zeros((0, len(problem.underserved)))
        self._shares = np.zeros(0)
        # Each one's row in the program, or -1.
        self._relay_rows = np.full(len(self._nodes), -1)
        self._end_rows = np.full(len(problem.underserved), -1)

        self._highs = new_solver(
            simplex_strategy=0,  # Primal after new columns, dual after new rows.
            simplex_scale_strategy=0,
            primal_feasibility_tolerance=TOLERANCE,
            dual_feasibility_tolerance=TOLERANCE,
        )
        self._highs.addVar(0.0, problem.ceiling)
        self._highs.changeColCost(0, -1.0)
        self._add_row(np.zeros(1), 1.0)

    @property
    def in_use(self) -> list[Rows]:
        return [rows for rows, share in zip(self._sets, self._shares, strict=False) if share > 0]

    def add(self, sets: Sequence[Rows]) -> bool:
        """Offer more sets. False if none was new."""
        known = set(self._sets)
        sets = [rows for rows in dict.fromkeys(sets) if rows not in known]
        if not sets:
            return False
        for relay in sorted({relay for rows in sets for relay in rows if self._relay_rows[relay] < 0}):
            self._relay_rows[relay] = self._add_row(np.ones(1), self.relay_prps[relay])
        gains = np.array([self.gains[list(rows)].max(axis=0) for rows in sets])
        ends = np.flatnonzero(self._end_rows >= 0)
        for rows, gain in zip(sets, gains, strict=True):
            helped = ends[gain[ends] > 0]
            where = np.concatenate(([0], self._relay_rows[list(rows)], self._end_rows[helped]))
            values = np.concatenate(([1.0], self.relay_prps[list(rows)], -gain[helped]))
            self._highs.addCol(self.air_cost * len(rows), 0.0, UNBOUNDED, len(where), where, values)
        self._sets += sets
        self._set_gains = np.concatenate((self._set_gains, gains))
        return True

    def solve(self) -> None:
        """Find the best shares of the sets on offer. If HiGHS fails, the last solution stays."""
        while True:
            self.failed = not solved(self._highs)
            if self.failed:
                return
            steps = self._highs.getInfo().simplex_iteration_count + 20
            self._budget.spend(steps * (CALL_COST + self._highs.getNumNz()))
            values = np.array(self._highs.getSolution().col_value)
            capacity, shares = float(values[0]), values[1:]
            used = np.flatnonzero(shares > 0)
            short = capacity - self._end_prps - shares[used] @ self._set_gains[used]
            short[self._end_rows >= 0] = 0.0
            if short.max() > TOLERANCE:
                worst = np.argsort(-short, kind="stable")[: max(ROWS_AT_ONCE, len(used) // 4)]
                for end in worst[short[worst] > TOLERANCE]:
                    row = np.concatenate(([1.0], -self._set_gains[:, end]))
                    self._end_rows[end] = self._add_row(row, self._end_prps[end])
                continue
            self.capacity, self._shares = capacity, shares
            self.shares = {
                tuple(self._nodes[relay] for relay in self._sets[at]): float(shares[at]) for at in used
            }
            if self.air_cost or not self._retire():
                return

    def prices(self) -> tuple[float, Floats, Floats]:
        """What the last solution would pay for more time, each relay's slot and each receiver's gain."""
        duals = np.append(np.maximum(-np.array(self._highs.getSolution().row_dual), 0.0), 0.0)
        return duals[0], duals[self._relay_rows] * self.relay_prps + self.air_cost, duals[self._end_rows]

    def trim(self) -> None:
        """Forget the sets that are furthest from being of use, once there are many."""
        keep = 2 * len(self.in_use) + 50
        if len(self._sets) > 2 * keep:
            losses = np.array(self._highs.getSolution().col_dual[1:])
            useless = np.sort(np.argsort(losses, kind="stable")[keep:])
            self._forget(useless[losses[useless] > TOLERANCE])

    def save_air_time(self) -> None:
        """From now on, hold the capacity and minimise the relays' time on the air."""
        self.air_cost = 1.0
        self._highs.changeColBounds(0, self.capacity, self.capacity)
        costs = np.array([0.0, *map(len, self._sets)])
        self._highs.changeColsCost(len(costs), np.arange(len(costs)), costs)

    def _retire(self) -> bool:
        """Let go of the relays whose own PRP the capacity has reached: they have no slot to spare."""
        spent = (self._relay_rows >= 0) & (self.relay_prps <= self.capacity + TOLERANCE)
        if not spent.any():
            return False
        for row in self._relay_rows[spent]:
            self._highs.changeRowBounds(int(row), -UNBOUNDED, UNBOUNDED)
        self._relay_rows[spent] = -1
        self._forget(np.flatnonzero([spent[list(rows)].any() for rows in self._sets]))
        return True

    def _forget(self, positions: np.ndarray) -> None:
        self._highs.deleteCols(len(positions), positions + 1)
        gone = set(positions.tolist())
        self._sets = [rows for at, rows in enumerate(self._sets) if at not in gone]
        self._set_gains = np.delete(self._set_gains, positions, axis=0)
        self._shares = np.delete(self._shares, positions)

    def _add_row(self, values: Floats, limit: float) -> int:
        where = np.flatnonzero(values)
        self._highs.addRow(-UNBOUNDED, limit, len(where), where, values[where])
        return int(self._highs.getNumRow()) - 1
