"""Node-link JSON, as networkx and D3 write it, and a bare list of links."""

from mwncast_node.planning.formats.collector import FieldError, quoted
from mwncast_node.planning.formats.columns import ROLES, candidates
from mwncast_node.planning.formats.graph import Edge, LinkGraph
from mwncast_node.planning.formats.json_values import Record, cell, cells, items, text_of
from mwncast_node.planning.model import MAX_NODES


def has_links(top: Record, key: str) -> bool:
    links = top.get(key)
    return isinstance(links, list) and (not links or bool(_keys_of_the_ends(list(_as_record(links[0])))))


def read_node_link(top: Record, key: str) -> LinkGraph:
    if len(declared := items(top, "nodes")) > MAX_NODES:
        raise FieldError(f"there are more nodes than the limit of {MAX_NODES:,}")
    nodes = [_id_of(node, at) for at, node in enumerate(declared)]
    graph = LinkGraph(dict.fromkeys(nodes, ""))
    # Older files give the ends of a link as places in the list of nodes.
    by_index = bool(nodes) and not any(node.isdigit() for node in nodes)
    keys: tuple[str, ...] = ()
    for number, item in enumerate(items(top, key), 1):
        place = f"item {number} of {key}"
        link = _as_record(item)
        keys = keys or _keys_of_the_ends(list(link))
        if not link.keys() >= set(keys):
            raise FieldError(f"{place} needs {quoted(keys[0])} and {quoted(keys[1])}, as the first has")
        ends = [link[each] for each in keys]
        sender, receiver = (
            nodes[end] if by_index and type(end) is int and 0 <= end < len(nodes) else _id_of(end)
            for end in ends
        )
        values = {name: text for name, text in cells(link).items() if name not in keys}
        graph.add(Edge(place, sender, receiver, values, both_ways=top.get("directed") is False))
    return graph


def _as_record(link: object) -> Record:
    if isinstance(link, list) and len(link) == len(ROLES):
        return dict(zip(ROLES, link, strict=True))
    return link if isinstance(link, dict) else {}


def _id_of(node: object, otherwise: object = "") -> str:
    """D3 replaces a link's ends by the nodes themselves, and networkx writes a tuple as a list."""
    if isinstance(node, dict):
        node = node.get("id", cell(node, "name") or otherwise)
    return ",".join(map(text_of, node)) if isinstance(node, list) else text_of(node)


def _keys_of_the_ends(keys: list[str]) -> tuple[str, ...]:
    if "source" in keys and "target" in keys:
        return "source", "target"
    found = candidates(keys)
    return (keys[found["from"][0]], keys[found["to"][0]]) if {"from", "to"} <= found.keys() else ()
