"""Datagrams of one size, back to back, which is how receive offload hands them over."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from msgspec import Struct

from mwncast_node.protocol.wire.frames import Datagram


class DatagramBatch(Struct, gc=False):
    data: Datagram
    size: int
    count: int


class DatagramList(Sequence[Datagram]):
    """Datagrams that are cut apart only for whoever looks at them singly."""

    def __init__(self, bundles: Sequence[DatagramBatch]) -> None:
        self.bundles = bundles

    def __len__(self) -> int:
        return sum(each.count for each in self.bundles)

    def __iter__(self) -> Iterator[Datagram]:
        for each in self.bundles:
            for at in range(each.count):
                yield each.data[at * each.size : (at + 1) * each.size]

    def __getitem__(self, at: Any) -> Any:
        return list(self)[at]


def bundle(datagrams: Iterable[Datagram]) -> Sequence[DatagramBatch]:
    if isinstance(datagrams, DatagramList):
        return datagrams.bundles
    runs = ((size, list(run)) for size, run in groupby(datagrams, len))
    return [DatagramBatch(b"".join(run), size, len(run)) for size, run in runs]
