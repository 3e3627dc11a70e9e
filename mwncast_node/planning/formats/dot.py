"""Graphviz's DOT language.

pydot is not used: its time doubles with each level of nesting, and it prints its errors to standard output.
"""

import re
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

from mwncast_node.planning.formats.collector import FieldError, number_in, quoted
from mwncast_node.planning.formats.columns import candidates
from mwncast_node.planning.formats.graph import MAX_DEPTH, Edge, LinkGraph, check_value_count
from mwncast_node.planning.formats.measures import Measure

MAX_DOT_BYTES = 2 << 20

_SKIPPED = r"(?:\s++|//[^\n]*+|#[^\n]*+|/\*(?:[^*]++|\*(?!/))*+\*/)*+"
START = re.compile(
    rf'{_SKIPPED}(?:strict\s+)?(?:di)?graph\b{_SKIPPED}(?:"[^"]*+"|[\w.-]++)?{_SKIPPED}\{{', re.IGNORECASE
)
_TOKEN = re.compile(
    rf'{_SKIPPED}(?:"(?P<string>(?:[^"\\]++|\\.)*+)"|<(?P<html>(?:[^<>]++|<[^<>]*+>)*+)>'
    r"|(?P<name>-?(?:[\w.\x80-\U0010ffff]++|(?<=\d[eE])-(?=\d))++)|(?P<sign>->|--|.|\Z))",
    re.DOTALL,
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")


class _Token(NamedTuple):
    kind: str
    """`id`, a keyword, a sign, or the empty string at the end."""
    text: str
    line: int


def read_dot(text: str) -> LinkGraph:
    graph = _Parser(text).parse()
    surer = [name for name in graph.value_names() if name != "weight"]
    if "label" in surer and "prp" not in candidates(surer):
        labels = [number_in(label) for label in {edge.values.get("label", "") for edge in graph.edges}]
        if all(label and (label[1] or label[0] <= 1) for label in labels):
            graph.measure = "label", Measure.PRP
        elif any(labels) and not any("weight" in edge.values for edge in graph.edges):
            raise FieldError(
                "the edges have no prp, and not all their labels are numbers from 0 to 1; if they are ETX, "
                "call them etx. From batadv-vis use -f jsondoc, and from olsrd use txtinfo or jsoninfo"
            )
    return graph


def _tokens(text: str) -> Iterator[_Token]:
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        group = match.lastgroup or "sign"
        found, start = match[group], match.start(group)
        line, counted = line + text.count("\n", counted, start), start
        if group == "sign":
            yield _Token(found, found, line)
        elif group == "name" and found.lower() in _KEYWORDS:
            yield _Token(found.lower(), found, line)
        else:
            yield _Token("id", found.replace("\\\n", "").replace('\\"', '"'), line)


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self._graph = LinkGraph()

    def parse(self) -> LinkGraph:
        self._accept("strict")
        self._accept("graph", "digraph")
        self._accept("id")
        self._block({}, 0)
        self._expect("", "the end of the file")
        return self._graph

    def _accept(self, *kinds: str) -> _Token | None:
        if (token := self._next).kind not in kinds:
            return None
        self._next = next(self._tokens, token)
        return token

    def _expect(self, kind: str, wanted: str) -> str:
        if token := self._accept(kind):
            return token.text
        found = quoted(self._next.text) if self._next.kind else "the end of the file"
        raise FieldError(f"not valid DOT: expected {wanted}, and found {found}", self._next.line)

    def _id(self, wanted: str) -> str:
        pieces = [self._expect("id", wanted)]
        while self._accept("+"):
            pieces.append(self._expect("id", "more text after +"))
        return "".join(pieces)

    def _block(self, defaults: dict[str, str], depth: int) -> dict[str, None]:
        """Read from { to }, and return the nodes named there. `defaults` are for edges."""
        if depth > MAX_DEPTH:
            raise FieldError("not valid DOT for a topology: nested too deeply", self._next.line)
        self._expect("{", "{")
        named: dict[str, None] = {}
        while not self._accept("}"):
            if self._accept("edge"):
                defaults = self._attributes(defaults)
            elif self._accept("node", "graph"):
                self._attributes({})
            elif not self._accept(";"):
                named |= self._statement(defaults, depth)
        return named

    def _statement(self, defaults: dict[str, str], depth: int) -> dict[str, None]:
        groups, arrows = [self._ends(defaults, depth)], []
        if self._accept("="):
            self._id("a value")
            return {}
        while arrow := self._accept("->", "--"):
            arrows.append(arrow)
            groups.append(self._ends(defaults, depth))
        values = self._attributes(defaults)
        for arrow, pair in zip(arrows, pairwise(groups), strict=True):
            place = f"line {arrow.line}"
            for sender, receiver in product(*pair):
                self._graph.add(Edge(place, sender, receiver, values, both_ways=arrow.kind == "--"))
        named = {node: None for group in groups for node in group}
        self._graph.nodes |= dict.fromkeys(named, "")
        return named

    def _ends(self, defaults: dict[str, str], depth: int) -> dict[str, None]:
        """A subgraph's nodes, or a list of nodes without their ports."""
        if self._accept("subgraph"):
            self._accept("id")
            return self._block(defaults, depth + 1)
        if self._next.kind == "{":
            return self._block(defaults, depth + 1)
        nodes: dict[str, None] = {}
        while not nodes or self._accept(","):
            nodes[self._id("a node")] = None
            while self._accept(":"):
                self._id("a port")
        return nodes

    def _attributes(self, defaults: dict[str, str]) -> dict[str, str]:
        values = dict(defaults) if self._next.kind == "[" else defaults
        while self._accept("["):
            while not self._accept("]"):
                name = self._id("an attribute or ]")
                self._expect("=", f"= after {quoted(name)}")
                values[name] = self._id("a value")
                check_value_count(len(values))
                self._accept(",", ";")
        return values
