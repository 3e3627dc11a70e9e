"""What the readers of other programs' files give: nodes, and edges with named values."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from mwncast_node.errors import InputError
from mwncast_node.planning.formats.collector import FieldError, LinkCollector, normalize_name, quoted
from mwncast_node.planning.formats.columns import (
    MAX_COLUMNS,
    candidates,
    measure_of,
    nlq_beside,
    only,
    says_percent,
    word,
)
from mwncast_node.planning.formats.measures import Measure, Scale
from mwncast_node.text import MAX_NODE_NAME_BYTES

MAX_GRAPH_BYTES = 16 << 20
MAX_EDGES = 250_000
MAX_VALUES = 4_000_000
"""Over all edges. Defaults let a small file give every edge many."""
MAX_DEPTH = 32
"""Of elements or subgraphs within each other."""

_VAGUE = ("weight", "value")
"""Graph tools add these by themselves, so any other measure is surer."""


class Edge(NamedTuple):
    place: str
    """Where it is in the file, for messages: `line 3` or `link 3`."""
    sender: str
    receiver: str
    values: Mapping[str, str]
    both_ways: bool = False


@dataclass
class LinkGraph:
    nodes: dict[str, str] = field(default_factory=dict)
    """For each declared id, a friendlier name or else the empty string."""
    aliases: dict[str, str] = field(default_factory=dict)
    """For each further address of a node, its id."""
    edges: list[Edge] = field(default_factory=list)
    measure: tuple[str, Measure] | None = None
    """The value to use and what it is, where its name does not say."""
    _values: int = 0

    def add(self, edge: Edge) -> None:
        if len(self.edges) == MAX_EDGES:
            raise FieldError(f"there are more edges than the limit of {MAX_EDGES:,} for such a file")
        self._values += len(edge.values)
        if self._values > MAX_VALUES:
            raise FieldError(f"the edges have more values in all than the limit of {MAX_VALUES:,}")
        self.edges.append(edge)

    def value_names(self) -> list[str]:
        names = list(dict.fromkeys(name for edge in self.edges for name in edge.values))
        check_value_count(len(names))
        return names


def check_value_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise FieldError(f"the edges have more attributes than the limit of {MAX_COLUMNS}")


def collect(graph: LinkGraph, file: str, into: LinkCollector) -> None:
    """Of parallel edges, as between two nodes with two radios each, the best counts."""
    if not graph.edges:
        return
    place, names = "", _unique_names(graph.nodes)

    def node(address: str) -> str:
        id_ = graph.aliases.get(address, address)
        return into.node(names.get(id_, id_))

    try:
        key, measure, nlq = (*graph.measure, None) if graph.measure else _choose_value(graph.value_names())
        cells = (edge.values.get(key, "") for edge in graph.edges)
        prp = cache(Scale(measure, says_percent(key), cells, into.warnings).prp)
        for edge in graph.edges:
            place = f", {edge.place}"
            sender, receiver = node(edge.sender), node(edge.receiver)
            if sender == receiver:
                continue
            value = prp(edge.values.get(key, ""))
            if nlq:
                into.olsr_link(sender, receiver, value, prp(edge.values.get(nlq, "")))
                continue
            into.best_link(sender, receiver, value)
            if edge.both_ways:
                into.best_link(receiver, sender, value)
        place = ""
        for id_ in graph.nodes:
            node(id_)
    except FieldError as fault:
        raise InputError(f"{file}{place}: {fault}") from None
    for address in (*names, *graph.aliases):
        id_ = graph.aliases.get(address, address)
        into.alias(address, names.get(id_, id_))


def _choose_value(names: list[str]) -> tuple[str, Measure, str | None]:
    """The name of the value that gives the PRP, what it measures, and the name of its NLQ if it has one."""
    for among in ([name for name in names if word(name) not in _VAGUE], names):
        if columns := candidates(among).get("prp"):
            chosen = only("prp", columns, among, "attribute")
            nlq = nlq_beside(among, chosen)
            return (
                among[chosen],
                measure_of(among[chosen]) or Measure.PRP,
                None if nlq is None else among[nlq],
            )
    others = f"; they have {', '.join(map(quoted, names[:5]))}" if names else ""
    raise FieldError(f"the edges have no prp, loss, etx, tq or the like{others}")


def _unique_names(nodes: Mapping[str, str]) -> dict[str, str]:
    """By id, each friendlier name that is fit to be a name and stands for just one node."""
    names = {id_: normalize_name(name) for id_, name in nodes.items()}
    uses = Counter(names.values()) + Counter(map(normalize_name, nodes))
    return {
        id_: name
        for id_, name in names.items()
        if uses[name] == 1 and name.isprintable() and 0 < len(name.encode()) <= MAX_NODE_NAME_BYTES
    }
