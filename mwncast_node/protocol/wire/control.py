"""Addressing and numbering one node's control frames."""

from mwncast_node.protocol.params import PROBES_PER_BURST
from mwncast_node.protocol.wire.frames import Body, ControlFrame, Probe


class ControlFrameBuilder:
    """`node` is the id that the sender drew for this transfer."""

    def __init__(self, transfer: int, node: int, name: str) -> None:
        self.transfer = transfer
        self.node = node
        self.name = name
        self._serial = 0

    def build(self, body: Body, channel: int, slot: int) -> ControlFrame:
        self._serial += 1
        return ControlFrame(self.transfer, self.node, channel, slot, self._serial, self.name, body)

    def probe_burst(self, channel: int, slot: int) -> list[ControlFrame]:
        body = Probe(self._serial, PROBES_PER_BURST)
        return [self.build(body, channel, slot) for _ in range(PROBES_PER_BURST)]
