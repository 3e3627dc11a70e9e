"""Between datagrams and frames: packing, sealing, and the count of everything dropped."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING

from mwncast_node.protocol.wire.columns import read_sealed, read_symbols, write_symbols
from mwncast_node.protocol.wire.datagrams import DatagramBatch, DatagramList, bundle
from mwncast_node.protocol.wire.frames import Datagram, SealedFrame, pack, parse
from mwncast_node.protocol.wire.symbols import Heard, SymbolBatch

if TYPE_CHECKING:
    from mwncast_node.protocol.wire.protection import PacketProtection


class FrameCodec:
    def __init__(self, drops: Counter[str], seal: "PacketProtection | None" = None) -> None:
        self._drops = drops
        self.seal = seal

    def write(self, frames: Sequence[Heard]) -> dict[int, list[bytes]]:
        """Datagrams by channel, in order."""
        by_channel: dict[int, list[bytes]] = {}
        for (transfer, channel), run in groupby(frames, attrgetter("transfer", "channel")):
            datagrams: list[bytes] = []
            for each in run:
                datagrams += write_symbols(each) if isinstance(each, SymbolBatch) else [pack(each)]
            if self.seal:
                datagrams = self.seal.seal_all(transfer, datagrams)
            by_channel.setdefault(channel, []).extend(datagrams)
        return by_channel

    def read(self, channel: int, datagrams: Iterable[Datagram]) -> list[Heard]:
        """The frames in order, with each run of the source's symbols as one volley."""
        bundles = bundle(datagrams)
        if self.seal:
            bundles = bundle(self._open(self.seal, bundles))
        heard: list[Heard] = []
        for run in _by_size(bundles):
            if (volley := read_symbols(run)) and volley.channel == channel:
                heard.append(volley)
                continue
            for frame in parse(DatagramList(run), self._drops):
                if isinstance(frame, SealedFrame):
                    self._drops["keyed"] += 1
                elif frame.channel != channel:
                    # It comes from a transfer whose groups overlap ours.
                    self._drops["foreign"] += 1
                else:
                    heard.append(frame)
        return heard

    def _open(self, seal: "PacketProtection", bundles: Sequence[DatagramBatch]) -> list[bytes]:
        opened = []
        for run in _by_size(bundles):
            if boxes := read_sealed(run):
                opened += seal.open_all(*boxes, self._drops)
                continue
            frames = parse(DatagramList(run), self._drops)
            sealed = [frame for frame in frames if isinstance(frame, SealedFrame)]
            if len(sealed) < len(frames):
                self._drops["unkeyed"] += len(frames) - len(sealed)
            opened += seal.open(sealed, self._drops)
        return opened


def _by_size(bundles: Sequence[DatagramBatch]) -> list[list[DatagramBatch]]:
    return [list(run) for _, run in groupby(bundles, attrgetter("size"))]
