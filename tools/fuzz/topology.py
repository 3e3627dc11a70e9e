"""Any bytes as a topology file: it is refused in one clean line, or is a sound table that survives saving.

The first byte chooses the file's suffix.
"""

import logging
from pathlib import Path
from unittest.mock import patch

from mwncast_node.errors import InputError
from mwncast_node.planning.files import parse_topology
from mwncast_node.planning.formats import toml_form
from mwncast_node.planning.formats.writing import as_edge_list, as_toml

MAX_LENGTH = 2048
NAMES = ("t.csv", "t.toml", "t.txt")
EDGES = b"from,to,prp\ns,a,0.7\ns,b,40%\na,b,9e-1\n"
TABLES = (
    EDGES,
    b",s,a,b\ns,,0.7,0.4\na,0.7,-,0.9\nb,0.4,0.9,\n",
    b'\xef\xbb\xbfsep=;\r\n# note\r\nSender;Receiver;Loss (%);Note\r\n"s;1";"a ""b""";12,5;x\r\n',
    b"# encoding: cp1251\ns\t\xe0\xe1\t1\n",
    b"| from | to | prp |\n|---|---|---|\n| s | caf\xe9 | .5 |\n",
    b"s a 0.5\ns b 1\n",
    EDGES.decode().encode("utf-16"),
)
TOML = (
    b'source = "a"\nchannels = 3\nno_relay = ["b"]\nlinks = "edges.csv"\nburst = 4\njitter = "2ms"\n',
    b'nodes = ["s", "x"]\nlinks = [["s", "a", 0.7], {from = "a", to = 1, prp = "9%"}]\ndelay = 0.1\n'
    b'[[events]]\nat = 2\ndies = "a"\n[[events]]\nat = "1s"\njoins = "a"\n'
    b'[[events]]\nat = 3\nfrom = "s"\nto = "a"\nprp = 0\none_way = true\n',
)
SAMPLES = Path(__file__).parents[2] / "examples" / "formats"
FOREIGN = (
    b'{ "primary" : "a" }\n{ "secondary" : "c", "of" : "a" }\n'
    b'{ "router" : "c", "neighbor" : "b", "label" : "1.1" }\n',
    b'{"type": "NetworkCollection", "collection": [{"type": "NetworkGraph", "metric": null, "nodes": [{"id": '
    b'"a", "local_addresses": ["c"]}], "links": [{"source": "c", "target": "b", '
    b'"properties": {"tq": 200}}]}]}',
    b'{"nodes": [{"name": "\\u00e9"}, {"id": [1, 2]}], '
    b'"links": [{"source": 0, "target": 1, "lq": 1, "nlq": 0}]}',
    b"HTTP/1.0 200 OK\n\nTable: Links\nLocal IP Remote IP LQ NLQ\na c 1 .5\nTable: MID\nIP address\nb c;d\n",
    b'<?xml version="1.0" encoding="latin-1"?><!DOCTYPE graphml><graphml>'
    b'<key id="etx"><default>2</default></key>'
    b'<graph><node id="n0"><data key="name">\xe9</data></node>'
    b'<edge source="n0" target="b"/></graph></graphml>',
    b'/**/ strict digraph "g" { a=b; edge [label="9%"] '
    b's:p -> subgraph x { a, <b> } -> "c" + "d" [w=1] // e\n}',
)


def seeds() -> list[bytes]:
    unnamed = (TOML[1], *FOREIGN, *(path.read_bytes() for path in sorted(SAMPLES.iterdir())))
    by_suffix = enumerate((TABLES, TOML, unnamed))
    return [bytes([suffix]) + text for suffix, texts in by_suffix for text in texts]


def run(data: bytes) -> None:
    logging.disable(logging.WARNING)
    try:
        # A TOML file can name a table, and must not lead the fuzzer to this machine's files.
        with patch.object(toml_form, "read_file", _only_edges):
            check(data[1:], NAMES[sum(data[:1]) % len(NAMES)])
    finally:
        logging.disable(logging.NOTSET)


def check(text: bytes, name: str) -> None:
    try:
        table = parse_topology(text, name)
    except InputError as error:
        assert str(error).isprintable() and len(str(error)) < 1000, ascii(error)
        return
    nodes = {table.source, *table.receivers}
    assert len(nodes) == len(table.receivers) + 1 >= 2 and table.no_relay <= nodes
    assert all(a != b and {a, b} <= nodes and 0 < prp <= 1 for (a, b), prp in table.links.items())
    assert parse_topology(as_toml(table).encode(), "t.toml") == table
    again = parse_topology(as_edge_list(table).encode(), "t.csv")
    assert (again.source, again.receivers, again.links) == (table.source, table.receivers, table.links)


def _only_edges(path: Path) -> bytes:
    if str(path) != "edges.csv":
        raise InputError("cannot read the table")
    return EDGES
