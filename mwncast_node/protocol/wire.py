"""Between datagrams and frames: packing, sealing, and the count of everything dropped."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mwncast_node.protocol.frames import Datagram, Frame, SealedFrame, pack, parse

if TYPE_CHECKING:
    from mwncast_node.protocol.sealing import Seal


class Wire:
    def __init__(self, drops: Counter[str], seal: "Seal | None" = None) -> None:
        self._drops = drops
        self.seal = seal

    def write(self, frames: Sequence[Frame]) -> dict[int, list[bytes]]:
        """Datagrams by channel, in order."""
        by_channel: dict[int, list[bytes]] = {}
        for frame in frames:
            datagram = self.seal.seal(frame.transfer, pack(frame)) if self.seal else pack(frame)
            by_channel.setdefault(frame.channel, []).append(datagram)
        return by_channel

    def read(self, channel: int, datagrams: Sequence[Datagram]) -> list[Frame]:
        frames = parse(datagrams, self._drops)
        if self.seal:
            sealed = [frame for frame in frames if type(frame) is SealedFrame]
            self._count("unkeyed", len(frames) - len(sealed))
            frames = parse(self.seal.open(sealed, self._drops), self._drops)
        # A frame on another channel than it names comes from a transfer whose groups overlap ours.
        kept = [frame for frame in frames if not isinstance(frame, SealedFrame) and frame.channel == channel]
        if len(kept) < len(frames):
            keyed = sum(isinstance(frame, SealedFrame) for frame in frames)
            self._count("keyed", keyed)
            self._count("foreign", len(frames) - len(kept) - keyed)
        return kept

    def _count(self, reason: str, number: int) -> None:
        if number:
            self._drops[reason] += number
