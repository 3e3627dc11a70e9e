"""What the planners take and give: a table of links, and a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

from mwncast_node.errors import InputError

Planner = Literal["optimal", "greedy"]
Medium = Literal["separate", "shared"]
"""`separate` is the paper's model: each channel has air of its own. On `shared`, senders take turns."""

MAX_CHANNELS = 16
MAX_SETS = 1024
MAX_NODES = 4096
"""In a topology file, the source included."""
MAX_LINKS = 2_500_000
"""Listed in a topology file. Reverse links that are filled in do not count."""
WEAKEST_HOP = 1e-4
"""No relay is planned over a link with a lower PRP: its share would drown in the solvers' tolerances."""


def check_network(medium: str, channels: int) -> None:
    if medium not in get_args(Medium):
        raise InputError(f"the medium must be separate or shared, not {medium}")
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"channels must be from 1 to {MAX_CHANNELS}, not {channels}")


@dataclass(frozen=True)
class LinkChange:
    """From `at` seconds after the first data slot, a directed link has a new PRP."""

    at: float
    sender: str
    receiver: str
    prp: float


@dataclass(frozen=True)
class Conditions:
    """Bursts, delay and timed events, for emulation and simulation. A source also tunes for `burst`."""

    burst: float = 1.0
    """Mean length of a run of losses, in slots. 1 stands for independent losses."""
    delay: float = 0.0
    """Seconds that every frame spends on a link."""
    jitter: float = 0.0
    """Up to this many seconds more, drawn for each frame."""
    changes: tuple[LinkChange, ...] = ()
    deaths: Mapping[str, float] = field(default_factory=dict)
    """When a node dies, in seconds after the first data slot."""
    joins: Mapping[str, float] = field(default_factory=dict)
    """When a node that is absent at the start joins."""


@dataclass(frozen=True)
class Topology:
    source: str
    receivers: tuple[str, ...]
    """Every node but the source."""
    links: Mapping[tuple[str, str], float]
    """PRP by (sender, receiver), with reverse links already filled in. An absent link is 0."""
    no_relay: frozenset[str] = frozenset()
    """Nodes that must not relay."""
    channels: int | None = None
    conditions: Conditions = field(default_factory=Conditions)

    def prp(self, sender: str, receiver: str) -> float:
        return self.links.get((sender, receiver), 0.0)


def with_reverses(listed: Mapping[tuple[str, str], float]) -> dict[tuple[str, str], float]:
    """Give each link that is not listed its reverse's value, and leave out the links of PRP 0."""
    links = {link: prp for link, prp in listed.items() if prp}
    for (sender, receiver), prp in listed.items():
        if prp and (receiver, sender) not in listed:
            links[receiver, sender] = prp
    return links


@dataclass(frozen=True)
class RelaySet:
    relays: tuple[str, ...]
    """Who sends beside the source: the first on channel 1, the next on channel 2. May be empty."""
    share: float
    listens: Mapping[str, str] = field(default_factory=dict)
    """The relay that an end receiver listens to. Anyone else who is not sending listens to the source."""
    silent: bool = False
    """The source does not send in this set's slots, so a node that is not in `listens` hears nothing."""

    def sender_for(self, node: str, source: str) -> str | None:
        """Whom a node listens to in this set's slots, if anyone."""
        return None if node in self.relays else self.listens.get(node, None if self.silent else source)


@dataclass(frozen=True)
class Plan:
    sets: tuple[RelaySet, ...]
    """Shares sum to 1."""
    capacities: Mapping[str, float]
    """Each receiver's equivalent capacity; 0 for one that cannot be reached."""
    upper_bound: float | None = None
    """Set when the optimal planner stopped before proving that no plan is better."""

    @property
    def capacity(self) -> float:
        """The smallest equivalent capacity among the receivers that can be reached, or 0 if none can."""
        return min((c for c in self.capacities.values() if c > 0), default=0.0)

    @property
    def unreachable(self) -> tuple[str, ...]:
        return tuple(name for name, c in self.capacities.items() if c <= 0)

    @property
    def relays(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(relay for chosen in self.sets for relay in chosen.relays))

    @property
    def source_share(self) -> float:
        """The share of the slots in which the source sends. Its window moves only in those."""
        return 1 - sum(chosen.share for chosen in self.sets if chosen.silent)


def equivalent_capacities(topology: Topology, sets: tuple[RelaySet, ...]) -> dict[str, float]:
    """The paper's equivalent channel capacity of each receiver, were these sets run on this table."""
    return {
        node: sum(
            chosen.share * topology.prp(sender, node)
            for chosen in sets
            if (sender := chosen.sender_for(node, topology.source)) is not None
        )
        for node in topology.receivers
    }
