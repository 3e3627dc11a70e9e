"""What a plan gives each node, reduced to the few numbers that the estimates need."""

from collections.abc import Sequence
from math import prod, sqrt
from typing import NamedTuple, get_args

from mwncast_node.coding.window import Coding
from mwncast_node.errors import InputError
from mwncast_node.planning.model import Plan, Topology
from mwncast_node.planning.schedule import Order

BEST_PRP = 0.9995
"""No link is trusted to be better: hosts drop a frame now and then."""


class EquivalentChannel(NamedTuple):
    """A node's links, reduced to one with the same mean and variance.

    It is on in an evenly spread `duty_cycle` of the slots, and then delivers a symbol with probability `prp`.
    """

    capacity: float
    prp: float
    direct: float
    """The part of the capacity that comes straight from the source."""
    source_share: float = 1.0
    """The share of the slots in which the source sends."""

    @property
    def uncoded(self) -> float:
        """The share of the source's frames, and so of its uncoded packets, that the node hears."""
        return self.direct / self.source_share

    @property
    def duty_cycle(self) -> float:
        return self.capacity / self.prp

    @property
    def variance(self) -> float:
        """The variance of the number of symbols that arrive in a slot."""
        return self.capacity * (1 - self.prp)


class NodeModel(NamedTuple):
    channel: EquivalentChannel
    upstream: EquivalentChannel | None = None
    """For an end receiver: what it and its relays hear between them. It can lag no less than they do."""
    weight: int = 1
    """How many nodes this one stands for."""
    anticorrelation: float = 0.0
    """Minus the correlation of the two channels: a relay that is drawn to send more also hears less."""


def check_coding(coding: str) -> None:
    if coding not in get_args(Coding):
        raise InputError(f"the coding must be dense or systematic, not {coding}")


def describe(topology: Topology, plan: Plan, order: Order, budget: int) -> list[NodeModel]:
    """The reachable nodes, looking at no more than about `budget` pairs of a node and a relay set.

    Past that, the nodes with more capacity go in ever larger groups, each described by its weakest.
    """
    names = sorted((n for n, c in plan.capacities.items() if c > 0), key=plan.capacities.__getitem__)
    singles = max(budget // len(plan.sets), 2)
    least = plan.capacity
    return [_node(topology, plan, order, names[at], size, least) for at, size in groups(len(names), singles)]


def groups(total: int, singles: int) -> list[tuple[int, int]]:
    """The start and size of each group: `singles` groups of one, then each three times the last."""
    found, at, size = [], 0, 1
    while at < total:
        size = 1 if at < singles else size * 3
        found.append((at, min(size, total - at)))
        at += size
    return found


def _node(topology: Topology, plan: Plan, order: Order, name: str, weight: int, least: float) -> NodeModel:
    source = topology.source
    shares: dict[str, float] = {}
    for chosen in plan.sets:
        if (sender := chosen.sender_for(name, source)) is not None:
            shares[sender] = shares.get(sender, 0.0) + chosen.share
    links = {sender: (share, topology.prp(sender, name)) for sender, share in shares.items()}
    # Use the plan's capacity even if the table has changed since, because the load was set from it.
    capacity = plan.capacities[name]
    share, prp = links.get(source, (0.0, 0.0))
    channel = _equivalent_channel(list(links.values()), share * prp, order, capacity)
    channel = channel._replace(source_share=plan.source_share)

    relays = sorted((s for s in links if s != source), key=lambda s: prod(links[s]), reverse=True)
    if not relays:
        return NodeModel(channel, None, weight)
    cuts = [relays[:1]] if len(relays) == 1 else [relays[:1], relays]
    upstream, covariance = min(_cut(topology, plan, order, name, cut) for cut in cuts)
    if upstream.capacity < least:
        upstream = _equivalent_channel([(least / upstream.prp, upstream.prp)], upstream.direct, order, least)
    upstream = upstream._replace(source_share=plan.source_share)
    anticorrelation = -covariance / sqrt(channel.variance * upstream.variance) if order == "random" else 0.0
    return NodeModel(channel, upstream, weight, min(max(anticorrelation, 0.0), 0.99))


def _cut(
    topology: Topology, plan: Plan, order: Order, name: str, relays: Sequence[str]
) -> tuple[EquivalentChannel, float]:
    """What reaches a node and some of its relays, taken as one, from outside.

    Also the covariance of that with what the node itself hears, in a slot whose set is drawn at random.
    """
    source = topology.source
    misses = {relay: 1 - topology.prp(source, relay) for relay in relays}
    links, direct, own, both = [], 0.0, 0.0, 0.0
    for chosen in plan.sets:
        missed = prod(miss for relay, miss in misses.items() if chosen.sender_for(relay, source) == source)
        sender = chosen.sender_for(name, source)
        prp = 0.0 if sender is None else topology.prp(sender, name)
        own += chosen.share * prp
        both += chosen.share * prp * (1 - missed if sender in misses else 1)
        if sender == source:
            missed *= 1 - prp
        elif sender not in misses:
            links.append((chosen.share, prp))
        links.append((chosen.share, 1 - missed))
        direct += chosen.share * (1 - missed)
    capacity = min(sum(share * prp for share, prp in links), 1.0)
    return _equivalent_channel(links, direct, order, capacity), both - own * capacity


def _equivalent_channel(
    links: Sequence[tuple[float, float]], direct: float, order: Order, capacity: float
) -> EquivalentChannel:
    """Match the mean and variance of (share, PRP) pairs. Drawing the sets at random adds to the variance."""
    mean = sum(share * prp for share, prp in links)
    prp = sum(share * prp * prp for share, prp in links) / mean if order == "even" and mean else capacity
    prp = max(prp, capacity, 1e-12)
    trust = min(BEST_PRP / prp, 1.0)
    capacity = max(capacity * trust, 1e-12)
    return EquivalentChannel(capacity, prp * trust, capacity * min(direct / mean, 1.0) if mean else capacity)
