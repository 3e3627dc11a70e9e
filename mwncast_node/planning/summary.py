"""A plan with what an operator asks next: who holds it back, and whether another channel would help."""

from dataclasses import dataclass
from typing import Any, Literal

from mwncast_node.planning.model import MAX_CHANNELS, Medium, Plan, Planner, Topology
from mwncast_node.planning.planner import make_plan
from mwncast_node.planning.two_hop.problem import reduce

Role = Literal["relay", "receiver", "unreachable"]

CLOSE = 5e-4
"""Capacities within this part of each other count as equal. The greedy planner is no more exact."""


@dataclass(frozen=True)
class PlanSummary:
    topology: Topology
    channels: int
    planner: Planner
    plan: Plan
    limited_by: tuple[str, ...]
    limit: Literal["unreachable", "link", "air_time"]
    """`link`: those nodes have no better path, so no plan can give them more."""
    one_more_channel: float | None
    """The capacity that one more would give, or None if there can be no more."""
    medium: Medium = "separate"

    @property
    def capacity(self) -> float:
        return _for_all(self.plan)

    @property
    def single_hop_capacity(self) -> float:
        return min(self.topology.prp(self.topology.source, node) for node in self.topology.receivers)

    def air_times(self) -> dict[str, float]:
        """The share of the slots in which each relay sends."""
        times = dict.fromkeys(self.plan.relays, 0.0)
        for chosen in self.plan.sets:
            for relay in chosen.relays:
                times[relay] += chosen.share
        return times

    def roles(self) -> dict[str, Role]:
        relays = set(self.plan.relays)
        return {
            node: "relay" if node in relays else "receiver" if capacity > 0 else "unreachable"
            for node, capacity in self.plan.capacities.items()
        }

    def hops(self, node: str) -> int | None:
        """None if the node is out of reach."""
        relayed = any(node in chosen.listens for chosen in self.plan.sets)
        return 1 + relayed if self.plan.capacities[node] else None

    def senders(self) -> dict[str, float]:
        """Each sender's frames a packet."""
        shares = {self.topology.source: self.plan.source_share} | self.air_times()
        return {name: share / self.plan.capacity for name, share in shares.items() if self.plan.capacity}

    def as_json(self) -> dict[str, Any]:
        plan, source, times = self.plan, self.topology.source, self.air_times()
        return {
            "source": source,
            "channels": self.channels,
            "medium": self.medium,
            "planner": self.planner,
            "frames_per_packet": sum(self.senders().values()),
            "senders": self.senders(),
            "capacity": self.capacity,
            "single_hop_capacity": self.single_hop_capacity,
            "reachable_capacity": plan.capacity,
            "upper_bound": plan.upper_bound,
            "next_channel_capacity": self.one_more_channel,
            "limit": self.limit,
            "limited_by": list(self.limited_by),
            "unreachable": list(plan.unreachable),
            "relays": list(plan.relays),
            "sets": [
                {
                    "relays": list(chosen.relays),
                    "share": chosen.share,
                    "listens": dict(chosen.listens),
                    "silent": chosen.silent,
                }
                for chosen in plan.sets
            ],
            "nodes": {
                node: {
                    "capacity": plan.capacities[node],
                    "role": role,
                    "hops": self.hops(node),
                    "source_prp": self.topology.prp(source, node),
                    "air_time": times.get(node, 0.0),
                }
                for node, role in self.roles().items()
            },
        }


def summarize(
    topology: Topology, channels: int = 2, planner: Planner = "optimal", medium: Medium = "separate"
) -> PlanSummary:
    plan = make_plan(topology, channels, planner, medium=medium)
    problem = reduce(topology)
    level = plan.capacity * (1 + CLOSE)
    paths = dict(zip(topology.receivers, problem.best_path, strict=True))
    capped = tuple(node for node, path in paths.items() if path <= level)

    more: float | None
    if channels == MAX_CHANNELS or medium == "shared":
        more = None
    elif not all(paths.values()):
        more = 0.0
    elif planner == "optimal" and not plan.unreachable and plan.capacity >= problem.ceiling:
        more = plan.capacity
    else:
        more = _for_all(make_plan(topology, channels + 1, planner))

    if plan.unreachable:
        return PlanSummary(topology, channels, planner, plan, plan.unreachable, "unreachable", more, medium)
    if capped:
        return PlanSummary(topology, channels, planner, plan, capped, "link", more, medium)
    tight = tuple(node for node, capacity in plan.capacities.items() if capacity <= level)
    return PlanSummary(topology, channels, planner, plan, tight, "air_time", more, medium)


def _for_all(plan: Plan) -> float:
    return 0.0 if plan.unreachable else plan.capacity
