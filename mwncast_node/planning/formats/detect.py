"""Which other program wrote a file, judged by its content."""

import re
from collections.abc import Callable
from typing import Any

from mwncast_node.errors import InputError
from mwncast_node.planning.formats import batadv, dot, meshviewer, netjson, node_link, olsr
from mwncast_node.planning.formats.collector import FieldError, LinkCollector, quoted
from mwncast_node.planning.formats.encoding import check_size
from mwncast_node.planning.formats.graph import MAX_GRAPH_BYTES, LinkGraph, collect
from mwncast_node.planning.formats.json_values import parse_json

HEAD = 1 << 16
"""Characters by which a form is told."""

# Each is narrow, since a table's title may begin with a bracket too.
_JSON = re.compile(r'\s*+(?:\{\s*+(?:["\'}]|\w+\s*+:)|\[\s*+(?:[{\]]|\[\s*+["\d\[{]|"[^"]*+"\s*+,))')
_JSON_BELOW_A_TITLE = re.compile(r'(?m)^(?:\[\s*+)?\{\s*+"[^"\n]*+"\s*+:')
_JSON_AS_A_TITLE = re.compile(r"\s*+[{\[][^\n]*[}\]][ \t,;]*+\n\s*+[^\s{}\[\]]")
_XML = re.compile(r"(?is)(?>\s*<!--.*?-->)*+\s*+<(?:\?xml|!DOCTYPE|(?:\w+:)?graphml|gexf|html|svg)\b")
_NOT_READ = {
    "GML": re.compile(r"(?m)^graph\s*+\[\s*+(?:directed|node|multigraph|comment|name|label|id)\b"),
    "YAML": re.compile(r"(?m)^ *+- (?:from|source|src): .*\n ++(?:to|target|dst): "),
}
_WRAPPING = re.compile(r"\A\s*+(?:HTTP/[\d.]+ \d{3}[^\n]*+\n(?:[^\n]++\n){0,50}+|```\w*+$)", re.MULTILINE)


def read_foreign(text: str, file: str, into: LinkCollector) -> bool:
    """Returns false, having read nothing, if the text is in none of these forms."""
    text = _unwrapped(text)
    head = text[:HEAD]
    if (found := _reader_for(head)) is None:
        for form, pattern in _NOT_READ.items():
            if pattern.search(head):
                raise InputError(
                    f"{file} is {form}, a form that is not read; save it as CSV, JSON or GraphML"
                )
        return False
    read, limit = found
    check_size(len(text), limit, file)
    try:
        graph = read(text)
    except FieldError as fault:
        raise fault.at(file, fault.line) if fault.line else InputError(f"{file}: {fault}") from None
    collect(graph, file, into)
    return True


def _unwrapped(text: str) -> str:
    """Without an HTTP header, a pasted code fence or a title above JSON. Every line keeps its number."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip().removesuffix("```").rstrip()
    start = wrapping.end() if (wrapping := _WRAPPING.match(text, 0, HEAD)) else 0
    if text.endswith(("}", "]")) and not _JSON.match(text, start, HEAD):
        start = below.start() if (below := _JSON_BELOW_A_TITLE.search(text, start, HEAD)) else start
    return "\n" * text.count("\n", 0, start) + text[start:]


def _reader_for(head: str) -> tuple[Callable[[str], LinkGraph], int] | None:
    if _JSON.match(head) and not _is_a_title(head):
        return _read_json, MAX_GRAPH_BYTES
    if _XML.match(head):
        from mwncast_node.planning.formats.graphml import read_graphml

        return read_graphml, MAX_GRAPH_BYTES
    if dot.START.match(head):
        return dot.read_dot, dot.MAX_DOT_BYTES
    if olsr.TXTINFO.search(head):
        return olsr.read_txtinfo, MAX_GRAPH_BYTES
    return None


def _is_a_title(head: str) -> bool:
    """Whether the first line is all the JSON that there is, as above some traces' tables."""
    first = head.lstrip().partition("\n")[0]
    balanced = first.count("{") + first.count("[") == first.count("}") + first.count("]")
    return balanced and _JSON_AS_A_TITLE.match(head) is not None


def _read_json(text: str) -> LinkGraph:
    if batadv.JSON_LINES.match(text):
        return batadv.read_json_lines(parse_json(text, one_a_line=True))
    top: Any = parse_json(text)
    if isinstance(top, list):
        top = {"links": top}
    if netjson.is_netjson(top):
        return netjson.read_netjson(top)
    if "vis" in top:
        return batadv.read_jsondoc(top)
    if olsr.is_jsoninfo(top):
        return olsr.read_jsoninfo(top)
    if meshviewer.is_meshviewer(top):
        return meshviewer.read_meshviewer(top)
    for key in ("links", "edges"):
        if node_link.has_links(top, key):
            return node_link.read_node_link(top, key)
    keys = (
        f" with the keys {', '.join(map(quoted, list(top)[:4]))}" if top and text.lstrip()[0] == "{" else ""
    )
    raise FieldError(
        f"this is JSON of an unknown form{keys}; those that are read are NetJSON NetworkGraph, "
        "OLSR jsoninfo, meshviewer.json, batadv-vis and node-link"
    )
