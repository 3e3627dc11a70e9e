"""A node's progress as Prometheus metrics."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mwncast_node.errors import InputError
from mwncast_node.protocol.results import Progress
from mwncast_node.protocol.settings import check_range


class _Latest(Collector):
    def __init__(self) -> None:
        self._progress = Progress("waiting")

    def update(self, progress: Progress) -> None:
        self._progress = progress

    def collect(self) -> Iterator[Metric]:
        now = self._progress
        for name, meaning, value in (
            ("held_bytes", "Bytes held by this node, or by the source's slowest node", now.done),
            ("content_bytes", "Size of the transfer; 0 for a stream", now.total or 0),
            ("speed", "Packets a slot", now.speed),
            ("rate_bits_per_second", "The source's rate on each channel", now.rate),
        ):
            yield GaugeMetricFamily(f"mwncast_{name}", meaning, value)
        for name, meaning, value in (
            ("slots", "Slots of this transfer so far", now.slots),
            ("lost_packets", "Packets that coding did not recover", now.lost),
            ("sent_bytes", "Bytes put on the wire", now.sent_bytes),
        ):
            yield CounterMetricFamily(f"mwncast_{name}", meaning, value)

        phase = GaugeMetricFamily("mwncast_phase", "1 for the phase that the node is in", labels=["phase"])
        for name in ("waiting", "transferring", "finished"):
            phase.add_metric([name], now.phase == name)
        limit = GaugeMetricFamily("mwncast_limit", "1 for what limits the rate", labels=["node", "cause"])
        if now.limit:
            limit.add_metric([now.limit.node, now.limit.cause], 1)
        dropped = CounterMetricFamily("mwncast_dropped_datagrams", "Datagrams dropped", labels=["reason"])
        for reason, count in now.dropped.items():
            dropped.add_metric([reason], count)
        prp = GaugeMetricFamily("mwncast_link_prp", "Reception probability", labels=["sender", "receiver"])
        held = GaugeMetricFamily(
            "mwncast_node_held_bytes", "Bytes held by each node", labels=["node", "state"]
        )
        for sender, link in now.links.items():
            prp.add_metric([sender, ""], link.prp)
        for name, node in now.nodes.items():
            held.add_metric([name, node.state], node.held)
            for sender, link in node.links.items():
                prp.add_metric([sender, name], link.prp)
        yield from (phase, limit, dropped, prp, held)


@contextmanager
def serve_metrics(address: str, port: int) -> Iterator[Callable[[Progress], None]]:
    check_range("--metrics-port", port, 1, 65_535)
    registry, latest = CollectorRegistry(), _Latest()
    registry.register(latest)
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, address, registry)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot serve metrics on {address}, port {port}: {error}") from None
    try:
        yield latest.update
    finally:
        server.shutdown()
        server.server_close()
