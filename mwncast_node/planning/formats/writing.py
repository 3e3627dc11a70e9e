"""A topology as text that reads back the same."""

import json
import re
from collections.abc import Iterator

from mwncast_node.planning.formats import escapes
from mwncast_node.planning.formats.collector import normalize_name
from mwncast_node.planning.model import Conditions, Topology


def as_edge_list(topology: Topology) -> str:
    """The source, the nodes in their order, and the links. A table has no room for the rest."""
    names = (topology.source, *topology.receivers)
    plain = {name: _cell(name) for name in names if name.isprintable() and name == normalize_name(name)}
    escaped = {name: _cell(escapes.escape(name)) for name in names}
    column, blank = ("", "") if len(plain) == len(names) else (f",{escapes.COLUMN}", ",")
    rows = (
        f"{plain[sender]},{plain[receiver]},{prp!r}{blank}\n"
        if sender in plain and receiver in plain
        else f"{escaped[sender]},{escaped[receiver]},{prp!r},{escapes.MARK}\n"
        for sender, receiver, prp in _listed(topology)
    )
    return f"from,to,prp{column}\n" + "".join(rows)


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
    # Of two equal directions the earlier is the one that was given or measured.
    implied: set[tuple[str, str]] = set()
    for node in topology.receivers:
        yield source, node, float(topology.prp(source, node))
    for (sender, receiver), prp in links.items():
        back = links.get((receiver, sender))
        if sender == receiver or (sender, receiver) in implied:
            continue
        if prp == back:
            implied.add((receiver, sender))
        if sender != source and (receiver != source or prp != back):
            yield sender, receiver, float(prp)
        if back is None and receiver != source:
            yield receiver, sender, 0.0


def _cell(name: str) -> str:
    # The space keeps a spreadsheet from running the name as a formula, and reading takes it off again.
    if name.startswith(("=", "+", "-", "@", "#")):
        name = " " + name
    # A line that began with a bare `links = [` or `[[links]]` would pass for TOML.
    return '"' + name.replace('"', '""') + '"' if re.search(r'^ |^links *=|^\[|[",]', name) else name


def _string(name: str) -> str:
    """JSON's escapes are TOML's too, but leave some control characters as they are."""
    text = json.dumps(name, ensure_ascii=False)
    return "".join(c if c.isprintable() else escapes.escape_character(c) for c in text)
