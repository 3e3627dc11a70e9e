"""NetJSON's NetworkGraph."""

from mwncast_node.planning.formats.collector import FieldError, quoted
from mwncast_node.planning.formats.columns import candidates, word
from mwncast_node.planning.formats.graph import Edge, LinkGraph
from mwncast_node.planning.formats.json_values import Record, cell, cells, items, records, text_of
from mwncast_node.planning.formats.measures import Measure


def is_netjson(top: Record) -> bool:
    typed = word(cell(top, "type")) in ("networkgraph", "networkcollection")
    return typed or top.keys() >= {"protocol", "metric", "links"}


def read_netjson(top: Record) -> LinkGraph:
    if "collection" in top:
        graphs = [each for _, each in records(top, "collection") if each.get("type") == "NetworkGraph"]
        if len(graphs) != 1:
            raise FieldError(f"the NetworkCollection must hold one NetworkGraph, and holds {len(graphs)}")
        top = graphs[0]
    graph, measure = LinkGraph(), _measure(top)
    for _, node in records(top, "nodes"):
        graph.nodes[cell(node, "id")] = ""
        graph.aliases |= dict.fromkeys(map(text_of, items(node, "local_addresses")), cell(node, "id"))
    graph.aliases = {address: id_ for address, id_ in graph.aliases.items() if address not in graph.nodes}
    for place, link in records(top, "links"):
        properties = link.get("properties")
        values = cells(properties) if isinstance(properties, dict) and not measure else {}
        values["cost"] = cell(link, "cost")
        graph.add(Edge(place, cell(link, "source"), cell(link, "target"), values))
    if measure:
        graph.measure = "cost", measure
    elif graph.edges and "prp" not in candidates(graph.value_names()):
        raise FieldError(
            f"the NetJSON metric {quoted(cell(top, 'metric') or 'null')} says nothing of packet loss; "
            "it must be ETX or TQ, or each link needs a prp among its properties"
        )
    return graph


def _measure(top: Record) -> Measure | None:
    metric = cell(top, "metric").casefold()
    if "etx" in metric:
        return Measure.OLSR_ETX if "olsr" in cell(top, "protocol").casefold() else Measure.ETX
    # In NetJSON a lower cost is better, so this is batadv-vis's metric and not TQ itself.
    return Measure.INVERSE_TQ if metric == "tq" else None
