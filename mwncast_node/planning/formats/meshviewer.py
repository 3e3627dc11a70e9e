"""meshviewer.json, the data behind Freifunk's maps."""

from mwncast_node.planning.formats.graph import Edge, LinkGraph
from mwncast_node.planning.formats.json_values import Record, cell, records
from mwncast_node.planning.formats.measures import Measure


def is_meshviewer(top: Record) -> bool:
    links = top.get("links")
    return isinstance(links, list) and any(isinstance(link, dict) and "source_tq" in link for link in links)


def read_meshviewer(top: Record) -> LinkGraph:
    graph = LinkGraph(measure=("tq", Measure.TQ))
    for place, link in records(top, "links"):
        source, target = cell(link, "source"), cell(link, "target")
        # Each end reports the chance that what it sends arrives.
        graph.add(Edge(place, source, target, {"tq": cell(link, "source_tq")}))
        if link.get("target_tq") is not None:
            graph.add(Edge(place, target, source, {"tq": cell(link, "target_tq")}))
    linked = {end for edge in graph.edges for end in (edge.sender, edge.receiver)}
    for _, node in records(top, "nodes"):
        # A map remembers routers for weeks after they were last seen.
        if node.get("is_online") is not False or cell(node, "node_id") in linked:
            graph.nodes[cell(node, "node_id")] = cell(node, "hostname")
    return graph
