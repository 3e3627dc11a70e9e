"""Who takes part in a run: each node's role, its folder, the tables that it reads and its command line."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import PurePath
from typing import Literal

from mwncast_node.errors import InputError
from mwncast_node.planning.model import Conditions, Topology
from mwncast_node.text import printable

Role = Literal["source", "relay", "receiver"]

MWNCAST = (sys.executable, "-P", "-m", "mwncast_node")
REPORT_HTML = "report.html"
REPORT_JSON = "report.json"
LOGS = "logs"
EMULATED = "emulated.toml"
PLANNED = "planned.toml"

CONDUCTOR = "testbed"
"""The Compose service that is not a node."""

MAX_FOLDER_BYTES = 200


@dataclass(frozen=True)
class Node:
    name: str
    role: Role
    label: str
    """Safe as the name of a file, a container or a Compose service, whatever `name` is."""
    joins: float | None = None
    dies: float | None = None

    @property
    def folder(self) -> str:
        return folder_name(self.name)

    @property
    def table(self) -> str:
        """The file that it emulates its links from."""
        return EMULATED if self.joins is None else f"emulated.{self.label}.toml"


class Cast:
    def __init__(self, topology: Topology) -> None:
        names, conditions = (topology.source, *topology.receivers), topology.conditions
        for name in names:
            if "\0" in name:
                raise InputError(f"a node's name cannot hold a NUL byte: {printable(name)}")
        if topology.source in conditions.joins:
            raise InputError("the source cannot join late: times count from its first data slot")
        if all(name in conditions.joins for name in topology.receivers):
            raise InputError("the testbed needs a receiver that is there from the start")
        self.topology = topology
        self.nodes = [
            Node(name, _role(topology, name), label, conditions.joins.get(name), conditions.deaths.get(name))
            for name, label in zip(names, _labels(names), strict=True)
        ]
        self.source, *self.listeners = self.nodes

    def opening(self) -> Topology:
        """What the source is told: the links among the nodes that are there at the start, and no future."""
        topology, late = self.topology, self.topology.conditions.joins.keys()
        return replace(
            topology,
            receivers=tuple(name for name in topology.receivers if name not in late),
            links={link: prp for link, prp in topology.links.items() if late.isdisjoint(link)},
            no_relay=frozenset(topology.no_relay - late),
            conditions=Conditions(),
        )

    def tables(self) -> dict[str, Topology]:
        """Every topology file that some node reads, by file name."""
        late = {
            node.table: _seen_from(self.topology, node.joins) for node in self.nodes if node.joins is not None
        }
        return {EMULATED: self.topology, PLANNED: self.opening()} | late


def arguments(
    node: Node, tables: PurePath, out: PurePath, paths: Iterable[PurePath], options: Sequence[str]
) -> list[str]:
    """What follows `mwncast`. Values are joined to their flags, so that none is taken for a flag itself."""
    common = [node.role, f"--name={node.name}", f"--emulate={tables / node.table}", *options]
    if node.role == "source":
        return [*common, f"--topology={tables / PLANNED}", "--", *map(str, paths)]
    return [*common, f"--out={out}"]


def folder_name(name: str) -> str:
    """The name itself where it can be a folder beside the report, and otherwise with %XX escapes."""

    def escape(text: str) -> str:
        return "".join(f"%{byte:02X}" for byte in text.encode(errors="surrogatepass"))

    folder = "".join(escape(c) if c in "/\\%" or not c.isprintable() else c for c in name)
    if folder.startswith(".") or folder.lower() in (REPORT_HTML, REPORT_JSON, LOGS):
        folder = escape(folder[0]) + folder[1:]
    if len(spelled := folder.encode()) > MAX_FOLDER_BYTES:
        start = spelled[: MAX_FOLDER_BYTES - 20].decode(errors="ignore")
        folder = f"{start}%~{sha256(spelled).hexdigest()[:16]}"
    return folder


def _labels(names: Sequence[str]) -> list[str]:
    """A plain name stands for itself. Any other gets its number, after a dash that no plain name has."""
    plain = re.compile(r"[a-z][a-z0-9]{0,30}")
    return [
        name if plain.fullmatch(name) and name != CONDUCTOR else f"node-{at}" for at, name in enumerate(names)
    ]


def _role(topology: Topology, name: str) -> Role:
    """A node runs as a relay if it may, and if there is someone whom it could help in either direction."""
    source, prp = topology.source, topology.prp
    if name == source:
        return "source"
    if name in topology.no_relay:
        return "receiver"
    helps = any(
        prp(source, other) < min(prp(source, name), prp(name, other))
        or prp(other, source) < min(prp(other, name), prp(name, source))
        for other in topology.receivers
    )
    return "relay" if helps or topology.conditions.changes else "receiver"


def _seen_from(topology: Topology, start: float) -> Topology:
    """A node's emulator counts time from the first symbol that it sees, so a late one needs times moved."""
    conditions = topology.conditions

    def moved(times: Mapping[str, float]) -> dict[str, float]:
        return {name: max(0.0, at - start) for name, at in times.items()}

    links = dict(topology.links)
    for change in sorted(conditions.changes, key=lambda change: change.at):
        if change.at <= start:
            links[change.sender, change.receiver] = change.prp
    return replace(
        topology,
        links={link: prp for link, prp in links.items() if prp},
        conditions=replace(
            conditions,
            changes=tuple(replace(c, at=c.at - start) for c in conditions.changes if c.at > start),
            deaths=moved(conditions.deaths),
            joins={name: at for name, at in moved(conditions.joins).items() if at},
        ),
    )
