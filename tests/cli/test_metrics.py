"""The metrics page, from progress that is made up."""

from prometheus_client import CollectorRegistry, generate_latest

from mwncast_node import Event, Limit, LinkCount, NodeStatus, Progress
from mwncast_node.cli.metrics import Metrics
from mwncast_node.protocol.results import DROP_REASONS, OUTCOMES


def page(metrics):
    registry = CollectorRegistry()
    registry.register(metrics)
    return generate_latest(registry).decode()


def test_names_are_printable_and_stay_distinct():
    names = ["\x1b[2J", r"\x1b[2J", "a\r\x9b", "a\n", r"a\n", r"LAB\pc1", "lab 1", "lab 1 "]
    links = dict.fromkeys(names, LinkCount(1, 0.5))
    nodes = dict.fromkeys(names, NodeStatus(False, "receiving", links=links))
    metrics = Metrics()
    metrics.progress(Progress("transferring", limit=Limit(names[0], "cpu"), nodes=nodes, links=links))
    lines = page(metrics).split("\n")
    assert all(line.isprintable() for line in lines)
    assert len({line for line in lines if line.startswith("mwncast_link_prp")}) == 8 * 8 + 8
    assert r'mwncast_node_held_bytes{node="LAB\\pc1",state="receiving"} 0.0' in lines


def test_events_to_alert_on_are_counted_from_zero():
    metrics = Metrics()
    for kind, level in [("failed", "warning"), ("gap", "warning"), ("received", "info")]:
        series = f'mwncast_events_total{{event="{kind}",level="{level}"}}'
        assert f"{series} 0.0" in page(metrics)
        metrics.event(Event(kind, "", level))
    assert page(metrics).count('mwncast_events_total{event="gap",level="warning"} 1.0') == 1


def test_drops_and_outcomes_are_counted_from_zero():
    metrics = Metrics()
    series = [f'mwncast_dropped_datagrams_total{{reason="{reason}"}}' for reason in DROP_REASONS]
    series += [f'mwncast_transfers_total{{outcome="{outcome}"}}' for outcome in OUTCOMES]
    assert all(f"{each} 0.0" in page(metrics) for each in series)
    metrics.progress(Progress("waiting", dropped={"foreign": 3}))
    assert page(metrics).count('{reason="foreign"} 3.0') == page(metrics).count('{reason="foreign"}') == 1
