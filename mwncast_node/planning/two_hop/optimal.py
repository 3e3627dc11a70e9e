"""The best plan in the paper's model, by column generation.

The capacity only rises. Each round solves the program over the sets in hand, lets go of the relays that the
capacity has caught up with, and asks which sets the prices favour. When none is favoured the plan is the
best there is, since a better one could only use relays that are still in play.
"""

import math

import numpy as np

from mwncast_node.planning.budget import WorkBudget
from mwncast_node.planning.two_hop.greedy import solve_greedy
from mwncast_node.planning.two_hop.master import TOLERANCE, MasterProblem
from mwncast_node.planning.two_hop.pricing import PricingProblem, Rows
from mwncast_node.planning.two_hop.problem import Problem, Shares

WORK = 1e9
"""The work budget for maximising the capacity: a few seconds."""
AIR_TIME_WORK = 1.5e8
GAP = 1e-7
"""A set must promise at least this much more capacity."""
PROVED = 1e-6
"""A plan this close to its bound counts as the best."""
SETS_AT_ONCE = 30
HEADROOMS = (0.5, 0.25, 0.1, 0.0)
"""Relays far above the capacity are tried first: those just above it would soon be let go again."""


def solve_optimal(problem: Problem, size: int, deadline: float) -> tuple[Shares, float | None]:
    """Shares of sets of at most `size` relays, and a bound on the capacity unless they are proved best."""
    best, bound = _generate(problem, size, deadline)
    # A plan that is not proved optimal must still be no worse than the greedy one, or than a plan for fewer
    # channels.
    rival_bound = bound
    while deadline == math.inf and rival_bound > problem.capacity(best) + PROVED:
        best = max(best, solve_greedy(problem, size, deadline), key=problem.capacity)
        if (size := size - 1) == 0:
            break
        rival, rival_bound = _generate(problem, size, deadline)
        best = max(best, rival, key=problem.capacity)
    return best, bound if bound > problem.capacity(best) + PROVED else None


def _generate(problem: Problem, size: int, deadline: float) -> tuple[Shares, float]:
    budget = WorkBudget(WORK, deadline)
    master = MasterProblem(problem, budget)
    master.add(_first_sets(master, problem.ceiling))
    master.solve()
    if not master.shares:
        return solve_greedy(problem, size, deadline), problem.ceiling
    bound = min(problem.ceiling, *(_improve(master, size, headroom, budget) for headroom in HEADROOMS))

    budget.work = AIR_TIME_WORK
    master.save_air_time()
    master.solve()
    _improve(master, size, 0.0, budget)
    return master.shares, bound


def _first_sets(master: MasterProblem, ceiling: float) -> list[Rows]:
    """A good relay for each receiver, among those that the capacity cannot pass, so that all are served."""
    lasting = np.flatnonzero(master.relay_prps >= ceiling)
    offers = master.relay_prps[lasting, None] * master.gains[lasting]
    return [(relay,) for relay in np.unique(lasting[offers.argmax(axis=0)]).tolist()]


def _improve(master: MasterProblem, size: int, headroom: float, budget: WorkBudget) -> float:
    """Add sets until none helps or the budget is spent. With no headroom, return a bound on the capacity."""
    while not master.failed:
        level = master.capacity + TOLERANCE + headroom * (1 - master.capacity)
        time_price, costs, prices = master.prices()
        values = master.gains[:, prices > 0] * prices[prices > 0]
        relays = np.flatnonzero((master.relay_prps > level) & (values.sum(axis=1) > costs))
        if not len(relays):
            return math.inf if headroom else master.capacity
        pricing = PricingProblem(values[relays], costs[relays], size, budget)
        threshold = time_price + GAP
        if budget.spent:
            return math.inf if headroom else master.capacity + max(pricing.bound(threshold) - time_price, 0.0)

        row_of = {relay: row for row, relay in enumerate(relays.tolist())}
        starts = [tuple(row_of[relay] for relay in rows if relay in row_of) for rows in master.in_use]
        found = pricing.search(threshold + 0.02 * headroom * master.capacity, starts, SETS_AT_ONCE)
        if not found:
            if headroom:
                return math.inf
            found, most = pricing.prove(threshold, SETS_AT_ONCE)
            if not found:
                # Shares sum to at most 1, so nothing gains more than the best set's worth over its time.
                return master.capacity + most - time_price
        master.trim()
        if not master.add([tuple(relays[list(rows)].tolist()) for rows in found]):
            break
        master.solve()
    return math.inf
