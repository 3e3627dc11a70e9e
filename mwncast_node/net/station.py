"""A state machine with its wire format and, if asked, its emulated radio: datagrams in, datagrams out."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mwncast_node.net.emulator import Emulator
from mwncast_node.planning.model import Topology
from mwncast_node.protocol.frames import Datagram, SymbolFrame
from mwncast_node.protocol.machine import Arrival, Machine
from mwncast_node.protocol.volley import Heard, Volley, scatter
from mwncast_node.protocol.wire import Wire

if TYPE_CHECKING:
    from mwncast_node.protocol.sealing import Seal


class Station:
    """Still no I/O, so the daemons and the virtual-time network run the very same code."""

    def __init__(
        self,
        machine: Machine,
        seal: "Seal | None" = None,
        emulate: Topology | None = None,
        seed: int = 0,
        headers: int = 28,
    ) -> None:
        self.machine = machine
        self.wire = Wire(machine.drops, seal)
        self.sent_bytes = 0
        self._emulator = Emulator(emulate, machine.name, seed, machine.tuned) if emulate else None
        self._headers = headers
        self._transfer = machine.transfer
        self._overrun = False

    def receive(self, channel: int, datagrams: Sequence[Datagram], now: float, arrival: Arrival) -> None:
        self.hear(self.wire.read(channel, datagrams), now, arrival)

    def hear(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        if self._emulator:
            frames = self._emulator.admit(scatter(frames), now)
        # News of an overrun must outlive a batch of which nothing is left.
        self._overrun |= arrival.overrun
        if frames:
            self._deliver(frames, now, arrival.waited)

    def poll(self, now: float, blocked: bool = False) -> dict[int, list[bytes]]:
        """Datagrams to send, by channel."""
        emulator = self._emulator
        for batch in emulator.release(now) if emulator else ():
            self._deliver(batch, now, 0.0)
        frames = self.machine.poll(now, blocked)
        if self.machine.transfer != self._transfer:
            self._transfer = self.machine.transfer
            if self.wire.seal:
                self.wire.seal.keep_only(self._transfer)
        if not frames:
            return {}
        if emulator and emulator.started_at is None and isinstance(frames[0], SymbolFrame | Volley):
            emulator.started_at = now
        by_channel = self.wire.write(frames)
        self.sent_bytes += sum(len(d) * self._headers + sum(map(len, d)) for d in by_channel.values())
        return by_channel

    def deadline(self) -> float:
        due = self.machine.deadline()
        return min(due, self._emulator.deadline()) if self._emulator else due

    def _deliver(self, frames: Sequence[Heard], now: float, waited: float) -> None:
        overrun, self._overrun = self._overrun, False
        self.machine.receive(frames, now, Arrival(overrun, waited))
