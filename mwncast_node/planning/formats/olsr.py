"""What olsrd's txtinfo and jsoninfo plugins print.

Each row is one node's report on a neighbour. That node is the local IP among the links, and the last hop in
the topology. The links come first, so that the router that was asked is the source.
"""

import re
from collections.abc import Iterator

from mwncast_node.planning.formats.collector import FieldError
from mwncast_node.planning.formats.columns import word
from mwncast_node.planning.formats.graph import MAX_EDGES, Edge, LinkGraph
from mwncast_node.planning.formats.json_values import Record, cell, items, records, text_of

TXTINFO = re.compile(r"(?mi)^\W{0,9}Table: (?:Links|Topology)\W{1,99}(?:Local IP|Dest\. IP)")

_ENDS = {"links": ("localip", "remoteip"), "topology": ("lasthopip", "destip")}
_TITLE = re.compile(r"\W{0,9}Table: ([\w -]*)", re.IGNORECASE)
_SPACE_IN_A_NAME = re.compile(r"(?i)(?<=Last) (?=hop)|(?<=\S) (?=IP\b)|(?<=IP) (?=address)")


def read_txtinfo(text: str) -> LinkGraph:
    if text.count("\n") > 2 * MAX_EDGES:
        raise FieldError(f"there are more lines than the limit of {MAX_EDGES:,} edges allows")
    graph = LinkGraph()
    for line, table, row, in_order in _rows(text):
        if table == "mid":
            graph.aliases |= dict.fromkeys(re.findall(r"[^\s;,]+", " ".join(in_order[1:])), in_order[0])
            continue
        if not {*_ENDS[table], "lq", "nlq"} <= row.keys():
            raise FieldError("the row needs two addresses, LQ and NLQ", line)
        reporter, neighbour = (row[end] for end in _ENDS[table])
        graph.add(Edge(f"line {line}", reporter, neighbour, {"lq": row["lq"], "nlq": row["nlq"]}))
    return graph


def _rows(text: str) -> Iterator[tuple[int, str, dict[str, str], list[str]]]:
    """The line, the table, and the cells by name and in order, for each row of the tables that matter."""
    table, header, delimiter = "", [""], None
    for line, content in enumerate(text.split("\n"), 1):
        if title := _TITLE.match(content):
            table, header = word(title[1]), []
        elif table in (*_ENDS, "mid") and re.match(r'[\s"]*[\w:]', content):
            if not header:
                delimiter = next((each for each in "\t;," if each in content), None)
                header = [word(name) for name in _SPACE_IN_A_NAME.sub("", content).split(delimiter)[:20]]
                continue
            row = [each.strip().strip('"') for each in content.split(delimiter)]
            yield line, table, dict(zip(header, row, strict=False)), row


def is_jsoninfo(top: Record) -> bool:
    rows = (top[key][0] for key in ("links", "topology") if isinstance(top.get(key), list) and top[key])
    return any(isinstance(row, dict) and ("localIP" in row or "lastHopIP" in row) for row in rows)


def read_jsoninfo(top: Record) -> LinkGraph:
    graph = LinkGraph()
    for key, reporter, neighbour in (
        ("links", "localIP", "remoteIP"),
        ("topology", "lastHopIP", "destinationIP"),
    ):
        for place, row in records(top, key):
            values = {"lq": cell(row, "linkQuality"), "nlq": cell(row, "neighborLinkQuality")}
            graph.add(Edge(place, cell(row, reporter), cell(row, neighbour), values))
    for _, entry in records(top, "mid"):
        main = _address(entry.get("main", entry))
        graph.aliases |= dict.fromkeys(map(_address, items(entry, "aliases")), main)
    return graph


def _address(value: object) -> str:
    return cell(value, "ipAddress") if isinstance(value, dict) else text_of(value)
