"""An endpoint behind an emulated radio."""

from collections.abc import Sequence

from mwncast_node.emulation.radio import EmulatedRadio
from mwncast_node.planning.model import Topology
from mwncast_node.protocol.endpoint import Endpoint
from mwncast_node.protocol.wire.datagrams import Arrival, DatagramBatch, Transmit
from mwncast_node.protocol.wire.symbols import Parsed


class EmulatedEndpoint(Endpoint):
    """Wraps an endpoint, and passes it only the frames that the topology's links would have carried."""

    def __init__(self, inner: Endpoint, topology: Topology, seed: int) -> None:
        super().__init__(inner.machine)
        self._inner = inner
        self._radio = EmulatedRadio(topology, inner.machine.name, seed, inner.machine.tuned)

    def receive(self, channel: int, batches: Sequence[DatagramBatch], now: float, arrival: Arrival) -> None:
        self.receive_parsed(self.machine.rx.parse(channel, batches), now, arrival)

    def receive_parsed(self, frames: Sequence[Parsed], now: float, arrival: Arrival) -> None:
        self._inner.receive_parsed(self._radio.admit(frames, now), now, arrival)

    def poll(self, now: float, blocked: bool = False) -> list[Transmit]:
        for frames in self._radio.release(now):
            self._inner.receive_parsed(frames, now, Arrival())
        transmits = self._inner.poll(now, blocked)
        if self.machine.tx.slots:
            self._radio.start_clock(now)
        return transmits

    def deadline(self) -> float:
        return min(self._inner.deadline(), self._radio.deadline())
