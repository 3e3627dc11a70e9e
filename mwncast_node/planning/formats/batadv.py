"""What batadv-vis prints with `-f jsondoc` and `-f json`. A node goes by its primary address."""

import re

from mwncast_node.planning.formats.graph import Edge, LinkGraph
from mwncast_node.planning.formats.json_values import Record, cell, items, records, text_of
from mwncast_node.planning.formats.measures import Measure

JSON_LINES = re.compile(r'\s*\{\s*"primary"\s*:[^{}]{1,200}\}\s*\{')


def read_jsondoc(top: Record) -> LinkGraph:
    graph = LinkGraph(measure=("metric", Measure.INVERSE_TQ))
    for place, node in records(top, "vis"):
        primary = cell(node, "primary")
        graph.nodes[primary] = ""
        graph.aliases |= dict.fromkeys(map(text_of, items(node, "secondary")), primary)
        for _, link in records(node, "neighbors"):
            graph.add(Edge(place, primary, cell(link, "neighbor"), {"metric": cell(link, "metric")}))
    return graph


def read_json_lines(lines: list[object]) -> LinkGraph:
    graph = LinkGraph(measure=("metric", Measure.INVERSE_TQ))
    # A line with none of these keys is a client, which is no part of the mesh.
    for place, line in records({"the lines": lines}, "the lines"):
        if "primary" in line:
            graph.nodes[cell(line, "primary")] = ""
        elif "secondary" in line:
            graph.aliases[cell(line, "secondary")] = cell(line, "of")
        elif "neighbor" in line:
            graph.add(
                Edge(place, cell(line, "router"), cell(line, "neighbor"), {"metric": cell(line, "label")})
            )
    return graph
