"""Topology files: reading and writing."""

import csv
import io
from pathlib import Path

from mwncast_node.errors import InputError
from mwncast_node.planning.model import Topology, with_reverses


def load_topology(path: str | Path, source: str | None = None) -> Topology:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return parse_topology(data, str(path), source)


def parse_topology(data: bytes, name: str, source: str | None = None) -> Topology:
    try:
        rows = list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))[1:]
        listed = {(sender, receiver): float(prp) for sender, receiver, prp in rows}
    except (ValueError, csv.Error) as error:
        raise InputError(f"{name}: {error}") from None
    nodes = list(dict.fromkeys(node for link in listed for node in link))
    if not nodes or (source is not None and source not in nodes):
        raise InputError(f"{name}: the source is not in the table")
    source = source or nodes[0]
    return Topology(source, tuple(node for node in nodes if node != source), with_reverses(listed))


def save_topology(topology: Topology, path: str | Path) -> None:
    listed = {(topology.source, node): 0.0 for node in topology.receivers}
    listed |= {(receiver, sender): 0.0 for sender, receiver in topology.links} | dict(topology.links)
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("from", "to", "prp"), *((*link, prp) for link, prp in listed.items())])
