"""A topology as text that reads back the same."""

import json
import re
from collections.abc import Iterator

from mwncast_node.errors import InputError
from mwncast_node.planning.formats.collector import normalize_name, quoted
from mwncast_node.planning.model import Conditions, Topology


def as_edge_list(topology: Topology) -> str:
    """The source, the nodes in their order, and the links. A table has no room for the rest."""
    cells = {name: _cell(name) for name in (topology.source, *topology.receivers)}
    rows = (f"{cells[sender]},{cells[receiver]},{prp!r}\n" for sender, receiver, prp in _listed(topology))
    return "from,to,prp\n" + "".join(rows)


def as_toml(topology: Topology) -> str:
    names = {name: _string(name) for name in (topology.source, *topology.receivers)}
    conditions, usual = topology.conditions, Conditions()
    lines = [f"source = {names[topology.source]}", f"nodes = [{', '.join(names.values())}]"]
    if topology.channels is not None:
        lines.append(f"channels = {topology.channels}")
    if topology.no_relay:
        lines.append(f"no_relay = [{', '.join(names[name] for name in names if name in topology.no_relay)}]")
    for key in ("burst", "delay", "jitter"):
        if getattr(conditions, key) != getattr(usual, key):
            lines.append(f"{key} = {float(getattr(conditions, key))!r}")

    links = [f"[{names[sender]}, {names[receiver]}, {prp!r}]" for sender, receiver, prp in _listed(topology)]
    events = [
        f"{{at = {float(change.at)!r}, from = {names[change.sender]}, to = {names[change.receiver]}, "
        f"prp = {float(change.prp)!r}, one_way = true}}"
        for change in conditions.changes
    ]
    for verb, times in (("joins", conditions.joins), ("dies", conditions.deaths)):
        events += [f"{{at = {float(at)!r}, {verb} = {names[node]}}}" for node, at in times.items()]
    for key, items in (("links", links), ("events", events)):
        if items:
            lines += [f"{key} = [", *(f"  {item}," for item in items), "]"]
    return "\n".join(lines) + "\n"


def _listed(topology: Topology) -> Iterator[tuple[str, str, float]]:
    """The source's row to every node, then each other link, its reverse only where that differs."""
    source, links = topology.source, topology.links
    rank = {name: at for at, name in enumerate((source, *topology.receivers))}
    for node in topology.receivers:
        yield source, node, float(topology.prp(source, node))
    for (sender, receiver), prp in links.items():
        back = links.get((receiver, sender))
        if sender != source and (prp != back or rank[sender] < rank[receiver]):
            yield sender, receiver, float(prp)
        if back is None and receiver != source:
            yield receiver, sender, 0.0


def _cell(name: str) -> str:
    if name != normalize_name(name):
        raise InputError(f"a table would change the name {quoted(name)}; save to a .toml file instead")
    # The space keeps a spreadsheet from running the name as a formula, and reading takes it off again.
    if name.startswith(("=", "+", "-", "@", "#")):
        name = " " + name
    return '"' + name.replace('"', '""') + '"' if re.search(r'^ |[",\r\n]', name) else name


def _string(name: str) -> str:
    """JSON's escapes are TOML's too, except that TOML also wants DEL escaped."""
    return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")
