"""GraphML. It is read as a stream, so that limits apply before anything large is built."""

import re
from xml.parsers import expat

from mwncast_node.planning.formats.collector import FieldError, quoted
from mwncast_node.planning.formats.graph import MAX_DEPTH, Edge, LinkGraph, check_value_count

_GENERATED_ID = re.compile(r"n\d+")
"""igraph and yEd number their nodes, and keep the user's names as data."""


def read_graphml(text: str) -> LinkGraph:
    parser = expat.ParserCreate(namespace_separator=" ")
    reader = _Reader(parser)
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = reader.on_doctype
    parser.StartElementHandler, parser.EndElementHandler = reader.on_start, reader.on_end
    parser.CharacterDataHandler = reader.on_text
    # The text is decoded already. Blanking the declaration also lets blank lines come before it.
    text = re.sub(r"\A(\s*)<\?xml[^>\n]{0,200}\?>", r"\1", text)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise FieldError(f"not valid XML: {expat.ErrorString(error.code)}", error.lineno) from None
    except UnicodeError:
        raise FieldError("not valid XML: it is not UTF-8, and declares no other encoding") from None
    except FieldError as fault:
        raise FieldError(str(fault), parser.CurrentLineNumber) from None
    return reader.graph


class _Reader:
    def __init__(self, parser: expat.XMLParserType) -> None:
        self.graph = LinkGraph()
        self._parser = parser
        self._open: list[tuple[str, dict[str, str]]] = []
        self._texts: list[list[str]] = []
        """The own text of each open element."""
        self._key_names: dict[str, str] = {}
        self._defaults: dict[str, str] = {}
        self._values: dict[str, str] = {}
        """Of the latest edge."""
        self._undirected = False

    def on_doctype(self, name: str, system: str | None, public: str | None, has_subset: int) -> None:
        self._check_root(name)
        if has_subset:
            raise FieldError("a DOCTYPE with declarations is not read, as entities can grow without limit")

    def on_start(self, name: str, attributes: dict[str, str]) -> None:
        tag, id_ = name.rpartition(" ")[2], attributes.get("id", "")
        if not self._open:
            self._check_root(tag)
        if len(self._open) == MAX_DEPTH:
            raise FieldError("not valid GraphML for a topology: nested too deeply")
        in_graph = bool(self._open) and self._open[-1][0] == "graph"
        self._open.append((tag, attributes))
        self._texts.append([])
        if tag == "key":
            self._key_names[id_] = attributes.get("attr.name", id_)
            check_value_count(len(self._key_names))
        elif tag == "graph":
            self._undirected = attributes.get("edgedefault") == "undirected"
        elif tag == "node" and in_graph:
            self.graph.nodes[id_] = ""
        elif tag == "edge" and in_graph:
            self._values = dict(self._defaults)
            ends = attributes.get("source", ""), attributes.get("target", "")
            both_ways = (
                attributes["directed"] in ("false", "0") if "directed" in attributes else self._undirected
            )
            self.graph.add(Edge(f"line {self._parser.CurrentLineNumber}", *ends, self._values, both_ways))
        elif tag == "hyperedge":
            raise FieldError("a hyperedge is not a link between two nodes")

    def on_text(self, text: str) -> None:
        self._texts[-1].append(text)

    def on_end(self, name: str) -> None:
        tag, attributes = self._open.pop()
        text = "".join(self._texts.pop()).strip()
        if not (text and self._open):
            return
        holder, held = self._open[-1]
        id_, key = held.get("id", ""), attributes.get("key", "")
        value_name = self._key_names.get(key, key)
        if (tag, holder) == ("default", "key") and held.get("for", "all") in ("edge", "all"):
            self._defaults[self._key_names[id_]] = text
        elif (tag, holder) == ("data", "edge"):
            self._values[value_name] = text
        elif (tag, holder) == ("data", "node") and value_name in ("name", "label"):
            self._name_node(id_, text)
        elif tag == "NodeLabel":
            self._name_node(
                next((each.get("id", "") for at, each in self._open[::-1] if at == "node"), ""), text
            )

    def _name_node(self, id_: str, name: str) -> None:
        if _GENERATED_ID.fullmatch(id_) and self.graph.nodes.get(id_) == "":
            self.graph.nodes[id_] = name

    @staticmethod
    def _check_root(tag: str) -> None:
        if tag != "graphml":
            raise FieldError(
                f"this is XML of an unknown form, {quoted(tag)}; the one that is read is GraphML"
            )
