"""Column generation's inner problem: the relay sets worth most at the linear program's prices.

A set is worth the sum, over receivers, of the best that any of its relays gives each, less its relays'
costs. That is facility location, which is NP-hard: local search finds good sets, and branch and bound
proves that none is left.
"""

from collections.abc import Sequence

import numpy as np

from mwncast_node.planning.budget import WorkBudget
from mwncast_node.planning.two_hop.greedy import Floats

Rows = tuple[int, ...]

CALL_COST = 10_000
"""What a handful of numpy calls cost, in array elements."""
FRESH_STARTS = 8
SUBGRADIENT_STEPS = 150


class PricingProblem:
    """`values[relay, receiver]` and `costs[relay]` are both at least 0. Sets are tuples of row numbers."""

    def __init__(self, values: Floats, costs: Floats, size: int, budget: WorkBudget) -> None:
        self._values, self._costs, self._size, self._budget = values, costs, size, budget
        self._nothing = np.zeros(values.shape[1])
        self._alone = self._margins(self._nothing)

    def search(self, threshold: float, starts: Sequence[Rows], most: int) -> list[Rows]:
        """Up to `most` sets worth more than `threshold`, best first, found near `starts` or afresh."""
        leaders = np.argsort(-self._alone, kind="stable")
        if self._size == 1:
            return [(row,) for row in leaders[:most].tolist() if self._alone[row] > threshold]
        found: dict[Rows, float] = {}
        for start in [*((row,) for row in leaders[:FRESH_STARTS].tolist()), *starts]:
            rows = self._improve(list(start))
            if rows and (worth := self._worth(rows)) > threshold:
                found[rows] = worth
            if len(found) >= most or (found and self._budget.spent):
                break
        return sorted(found, key=lambda rows: -found[rows])

    def prove(self, threshold: float, most: int) -> tuple[list[Rows], float]:
        """Up to `most` sets worth more than `threshold`, and a bound on the worth of any set.

        The bound is `threshold` itself if the search ended and found none.
        """
        prices, bound = self._relax(threshold)
        found: list[Rows] = []

        def extend(rows: Rows, cover: Floats, cost: float, others: np.ndarray) -> bool:
            """Try every way to add some of `others` to `rows`. False if that was cut short."""
            free = self._size - len(rows)
            margins = self._margins(cover, others)
            if not len(margins) or margins.max() <= 0:
                return True
            if cover.sum() - cost + margins.max() > threshold:
                found.append(tuple(sorted((*rows, int(others[margins.argmax()])))))
            if len(found) >= most or self._budget.spent:
                return False
            if free == 1 or cover.sum() - cost + _top(margins, free) <= threshold:
                return True
            others, raised = others[margins > 0], np.maximum(cover, prices)
            promise = self._margins(raised, others)
            order = np.argsort(-promise, kind="stable")
            others, promise = others[order], promise[order]
            extra, lacking = np.maximum(promise, 0.0), threshold - raised.sum() + cost
            for at, row in enumerate(others.tolist()):
                if promise[at] + extra[at + 1 : at + free].sum() <= lacking:
                    break
                later = promise[at + 1 :] + promise[at] + extra[at + 1 : at + free - 1].sum() > lacking
                wider = np.maximum(cover, self._values[row])
                if not extend((*rows, row), wider, cost + self._costs[row], others[at + 1 :][later]):
                    return False
            return True

        ended = bound <= threshold or extend((), self._nothing, 0.0, np.arange(len(self._costs)))
        return found, threshold if ended and not found else bound

    def bound(self, threshold: float) -> float:
        """No set is worth more than this."""
        return self._relax(threshold)[1]

    def _relax(self, threshold: float) -> tuple[Floats, float]:
        """Prices for the receivers that make the Lagrangian bound low, and that bound.

        Whatever the prices, no set is worth more than their sum plus its relays' margins over them.
        """
        prices = best_prices = self._nothing
        best, step, stalled = _top(self._alone, self._size), 1.0, 0
        for _ in range(SUBGRADIENT_STEPS if self._size > 1 else 0):
            margins = self._margins(prices)
            bound = prices.sum() + _top(margins, self._size)
            if bound < best:
                best, best_prices, stalled = bound, prices, 0
            elif (stalled := stalled + 1) % 8 == 0:
                step /= 2
            leaders = np.argsort(-margins, kind="stable")[: self._size]
            slope = 1.0 - (self._values[leaders[margins[leaders] > 0]] > prices).sum(axis=0)
            slope[(prices <= 0) & (slope > 0)] = 0.0
            if best <= threshold or not slope.any():
                break
            prices = np.maximum(prices - step * (bound - threshold) / (slope @ slope) * slope, 0.0)
        return best_prices, float(best)

    def _improve(self, rows: list[int]) -> Rows:
        """Replace or drop each relay in turn, then fill the set up."""
        for _ in range(len(rows)):
            rows.pop(0)
            self._add_best(rows)
        while len(rows) < self._size and self._add_best(rows):
            pass
        return tuple(sorted(rows))

    def _add_best(self, rows: list[int]) -> bool:
        margins = self._margins(self._values[rows].max(axis=0)) if rows else self._alone
        if margins[best := int(margins.argmax())] > 0:
            rows.append(best)
            return True
        return False

    def _worth(self, rows: Rows) -> float:
        return float(self._values[list(rows)].max(axis=0).sum() - self._costs[list(rows)].sum())

    def _margins(self, cover: Floats, rows: np.ndarray | slice = slice(None)) -> Floats:
        """What each relay would add to a set that already gives the receivers `cover`."""
        excess = self._values[rows] - cover
        self._budget.spend(CALL_COST + excess.size)
        margins: Floats = np.maximum(excess, 0.0, out=excess).sum(axis=1) - self._costs[rows]
        return margins


def _top(margins: Floats, count: int) -> float:
    return float(np.maximum(np.sort(margins)[-count:], 0.0).sum())
