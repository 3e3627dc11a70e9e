"""An endpoint behind an emulated radio."""

from collections.abc import Sequence

from mwncast_node.emulation.radio import EmulatedRadio
from mwncast_node.planning.model import Topology
from mwncast_node.protocol.endpoint import Endpoint
from mwncast_node.protocol.machine import Arrival
from mwncast_node.protocol.wire.frames import Datagram
from mwncast_node.protocol.wire.symbols import Heard, scatter


class EmulatedEndpoint:
    """Wraps an endpoint, and passes it only the frames that the topology's links would have carried."""

    def __init__(self, inner: Endpoint, topology: Topology, seed: int) -> None:
        self._inner = inner
        self.machine = inner.machine
        self.wire = inner.wire
        self._radio = EmulatedRadio(topology, inner.machine.name, seed, inner.machine.tuned)

    @property
    def sent_bytes(self) -> int:
        return self._inner.sent_bytes

    def receive(self, channel: int, datagrams: Sequence[Datagram], now: float, arrival: Arrival) -> None:
        self.hear(self.wire.read(channel, datagrams), now, arrival)

    def hear(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        self._inner.hear(self._radio.admit(scatter(frames), now), now, arrival)

    def poll(self, now: float, blocked: bool = False) -> dict[int, list[bytes]]:
        for batch in self._radio.release(now):
            self._inner.hear(batch, now, Arrival())
        datagrams = self._inner.poll(now, blocked)
        if datagrams and self._radio.started_at is None and self.machine.progress().slots:
            self._radio.started_at = now
        return datagrams

    def deadline(self) -> float:
        return min(self._inner.deadline(), self._radio.deadline())
