"""From a topology to a plan: who relays, in what share of the slots, and who listens to whom."""

import math

from mwncast_node.errors import InputError
from mwncast_node.planning.budget import deadline_after
from mwncast_node.planning.model import (
    MAX_SETS,
    Medium,
    Plan,
    Planner,
    RelaySet,
    Topology,
    check_network,
    equivalent_capacities,
)
from mwncast_node.planning.schedule import WHOLE
from mwncast_node.planning.two_hop.problem import Problem, Shares, reduce
from mwncast_node.planning.two_hop.shared import plan_shared
from mwncast_node.planning.two_hop.small import is_small, solve_small


def make_plan(
    topology: Topology,
    channels: int = 2,
    planner: Planner = "optimal",
    time_limit: float | None = None,
    *,
    medium: Medium = "separate",
) -> Plan:
    """Plan for the highest capacity among the receivers that two hops can reach.

    `channels` counts the source's. Without `time_limit` the result depends on the arguments alone. With it,
    the search stops after about that many seconds, but not before it has a plan that serves everyone.

    On a shared medium a slot is one frame on the air, and the capacity is 1 over the frames a packet. There
    is one planner for it, and any number of channels above 1 only means that relays are allowed.
    """
    check_network(medium, channels)
    if planner not in ("optimal", "greedy"):
        raise InputError(f"the planner must be optimal or greedy, not {planner}")
    deadline = deadline_after(time_limit)
    if medium == "shared" and channels > 1:
        sets = plan_shared(topology, deadline)
        return Plan(sets, equivalent_capacities(topology, sets))

    problem = reduce(topology) if channels > 1 else None
    if problem is None or not problem.underserved:
        alone = (RelaySet((), 1.0),)
        return Plan(alone, equivalent_capacities(topology, alone))

    size, upper_bound = channels - 1, None
    if planner == "optimal" and is_small(problem, size):
        shares = solve_small(problem, size)
    elif planner == "optimal":
        from mwncast_node.planning.two_hop.optimal import solve_optimal

        shares, upper_bound = solve_optimal(problem, size, deadline)
    else:
        from mwncast_node.planning.two_hop.greedy import solve_greedy

        shares = solve_greedy(problem, size, deadline)
    sets = _relay_sets(topology, problem, shares)
    return Plan(sets, equivalent_capacities(topology, sets), upper_bound)


def _relay_sets(topology: Topology, problem: Problem, shares: Shares) -> tuple[RelaySet, ...]:
    """Name the sets, let each end receiver pick its best sender, and give the source the time left."""
    names, capacity = topology.receivers, problem.capacity(shares)
    # A share below this would get no slot in the schedule, and dropping it costs almost no capacity.
    negligible = min(0.5 / WHOLE, 1e-4 * capacity)
    longest = sorted(shares, key=lambda relays: -shares[relays])[: MAX_SETS - 1]
    kept = [relays for relays in longest if shares[relays] > negligible]
    sending = {relay for relays in kept for relay in relays}
    ends = {node for node in problem.underserved if problem.direct[node] < capacity} - sending

    merged: dict[tuple[int, ...], tuple[float, dict[int, int]]] = {}
    for relays in kept:
        listens: dict[int, int] = {}
        for relay in relays:
            gains = problem.gains[relay]
            for node in ends.intersection(gains):
                if node not in listens or gains[node] > problem.gains[listens[node]][node]:
                    listens[node] = relay
        if heard := tuple(sorted(set(listens.values()))):
            merged[heard] = (shares[relays] + (merged[heard][0] if heard in merged else 0.0), listens)

    relayed = math.fsum(share for share, _ in merged.values())
    scale = 1.0 if 1 - relayed > negligible else relayed
    sets = [
        RelaySet(
            tuple(names[relay] for relay in relays),
            share / scale,
            {names[node]: names[listens[node]] for node in sorted(listens)},
        )
        for relays, (share, listens) in sorted(merged.items())
    ]
    if 1 - relayed > negligible:
        sets.append(RelaySet((), 1 - relayed))
    return tuple(sets)
