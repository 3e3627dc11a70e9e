"""Topology files: reading and writing. docs/topology-files.md describes the forms."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from mwncast_node.errors import InputError
from mwncast_node.planning.formats.collector import LinkCollector, quoted
from mwncast_node.planning.formats.detect import read_foreign
from mwncast_node.planning.formats.encoding import MAX_BYTES, check_size, decode, read_file
from mwncast_node.planning.formats.tables import read_table
from mwncast_node.planning.formats.toml_form import MAX_TOML_BYTES, TomlForm
from mwncast_node.planning.formats.writing import as_edge_list, as_toml
from mwncast_node.planning.model import Topology, with_reverses
from mwncast_node.text import MAX_NODE_NAME_BYTES, listing

log = logging.getLogger(__name__)

_TOML_LINKS = re.compile(r"""^[ \t]*+(?:links[ \t]*+=[ \t]*+["'\[]|\[\[links\]\])""", re.MULTILINE)


def load_topology(path: str | Path, source: str | None = None) -> Topology:
    """Read a table, TOML, or a mesh's or graph tool's file. `source` overrides the file's."""
    return parse_topology(read_file(path), str(path), source)


def parse_topology(data: bytes, name: str, source: str | None = None) -> Topology:
    """`name` is the file's path: for messages, and to find a table that a TOML file names."""
    text, found, form = decode(data, name), LinkCollector(), None
    suffix = Path(name).suffix.lower()
    if suffix == ".toml":
        form = TomlForm(text, name, found)
    elif not read_foreign(text, name, found):
        if suffix not in (".csv", ".tsv") and _TOML_LINKS.search(text, 0, 1 << 20):
            form = TomlForm(text, name, found)
        else:
            read_table(text, name, found)
    if found.first_sender is None or len(found.nodes) < 2:
        raise InputError(f"{name} has no links")

    chosen = (form and form.source) or found.first_sender
    if source is not None:
        if (named := found.find(source)) is None:
            raise InputError(
                f"{name} has no node {quoted(source)} to be the source, only {listing(found.nodes)}"
            )
        chosen = named
    found.warn(name)
    topology = Topology(
        chosen, tuple(node for node in found.nodes if node != chosen), with_reverses(found.listed)
    )
    if form is None:
        return topology
    return replace(topology, no_relay=form.no_relay, channels=form.channels, conditions=form.conditions)


def save_topology(topology: Topology, path: str | Path) -> None:
    """Write all of it as TOML if `path` ends in .toml, and otherwise the nodes and links as an edge list."""
    toml = Path(path).suffix.lower() == ".toml"
    data = (as_toml(topology) if toml else as_edge_list(topology)).encode()
    check_size(len(data), MAX_TOML_BYTES if toml else MAX_BYTES, f"what would be saved in {path}")
    try:
        if Path(path).is_fifo():
            raise InputError(f"{path} is a pipe, not a file to save a topology in")
        Path(path).write_bytes(data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def save_measured(table: Topology, path: str | Path) -> None:
    """Save the links that a source measured. Its labels come from the network, so some may need renaming."""
    names = _storable_names((table.source, *table.receivers))
    for label, name in names.items():
        if name != label:
            log.warning("%s: %s is saved as %s, as no file may hold it", path, quoted(label), quoted(name))
    renamed = Topology(
        names[table.source],
        tuple(names[label] for label in table.receivers),
        {(names[sender], names[receiver]): prp for (sender, receiver), prp in table.links.items()},
        frozenset(names[label] for label in table.no_relay),
    )
    save_topology(renamed, path)


def _storable_names(labels: tuple[str, ...]) -> dict[str, str]:
    """A distinct name for each label. A label may hold a NUL, or be too long once it is numbered."""
    names, taken = {}, set(labels)
    for label in labels:
        name, number = label, 1
        if not 0 < len(label.encode()) <= MAX_NODE_NAME_BYTES or "\0" in label:
            stem = label.replace("\0", "\ufffd").encode()[: MAX_NODE_NAME_BYTES - 8].decode(errors="ignore")
            while name in taken:
                number += 1
                name = f"{stem}#{number}"
            taken.add(name)
        names[label] = name
    return names
