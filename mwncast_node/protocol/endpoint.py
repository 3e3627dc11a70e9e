"""A state machine with its wire format: datagrams in, datagrams out."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mwncast_node.protocol.machine import Arrival, Machine
from mwncast_node.protocol.wire.codec import FrameCodec
from mwncast_node.protocol.wire.frames import Datagram
from mwncast_node.protocol.wire.symbols import Heard

if TYPE_CHECKING:
    from mwncast_node.protocol.wire.protection import PacketProtection


class Endpoint:
    """Still no I/O, so the daemons and the virtual-time network run the very same code."""

    def __init__(self, machine: Machine, seal: "PacketProtection | None" = None, headers: int = 28) -> None:
        self.machine = machine
        self.wire = FrameCodec(machine.drops, seal)
        self.sent_bytes = 0
        self._headers = headers
        self._transfer = machine.transfer
        self._overrun = False

    def receive(self, channel: int, datagrams: Sequence[Datagram], now: float, arrival: Arrival) -> None:
        self.hear(self.wire.read(channel, datagrams), now, arrival)

    def hear(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        # News of an overrun must outlive a batch of which nothing is left.
        self._overrun |= arrival.overrun
        if frames:
            overrun, self._overrun = self._overrun, False
            self.machine.receive(frames, now, Arrival(overrun, arrival.waited))

    def poll(self, now: float, blocked: bool = False) -> dict[int, list[bytes]]:
        """Datagrams to send, by channel."""
        frames = self.machine.poll(now, blocked)
        if self.machine.transfer != self._transfer:
            self._transfer = self.machine.transfer
            if self.wire.seal:
                self.wire.seal.keep_only(self._transfer)
        if not frames:
            return {}
        by_channel = self.wire.write(frames)
        self.sent_bytes += sum(len(d) * self._headers + sum(map(len, d)) for d in by_channel.values())
        return by_channel

    def deadline(self) -> float:
        return self.machine.deadline()
