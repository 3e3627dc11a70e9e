"""Seeded coefficients and the source's encoder."""

from collections.abc import Sequence

from mwncast_node.coding.portable import field
from mwncast_node.coding.portable.arguments import (
    read_buffer,
    read_integer,
    read_seed,
    read_shape,
    read_window,
)
from mwncast_node.coding.symbol import MAX_PACKET_NUMBER, MAX_PACKET_SIZE, MAX_WINDOW, Buffer
from mwncast_node.splitmix import splitmix


def coefficients(seed: int, count: int) -> bytes:
    """The `count` coefficients that a seed stands for. None is zero, and a window of one is uncoded."""
    seed, count = read_seed(seed), read_integer(count, "count", 1, MAX_WINDOW)
    drawn, index = b"\x01" if count == 1 else b"", 0
    while len(drawn) < count:
        index += 1
        drawn += splitmix(seed, index).to_bytes(8, "little").replace(b"\0", b"")
    return drawn[:count]


def combine(factors: Buffer, packets: Buffer, /) -> bytes:
    """The sum of packets, given back to back, each times its factor."""
    factors, data = read_buffer(factors), read_buffer(packets)
    size, spare = divmod(len(data), len(factors) or 1)
    if spare or not (1 <= len(factors) <= MAX_WINDOW and 1 <= size <= MAX_PACKET_SIZE):
        raise ValueError(f"expected 1 to {MAX_WINDOW} factors, and a packet for each")
    return field.combine([(factor, data[at * size : (at + 1) * size]) for at, factor in enumerate(factors)])


class Encoder:
    """Codes over the last `capacity` packets of `size` bytes, which are numbered from `start`."""

    def __init__(self, size: int, capacity: int = 2048, start: int = 0) -> None:
        self._size, self._capacity, self.head = read_shape(size, capacity, start)
        self._packets: dict[int, bytes] = {}

    def push(self, packets: Buffer, /) -> None:
        """Take in whole packets, given back to back."""
        data, size = read_buffer(packets), self._size
        if len(data) % size:
            raise ValueError(f"{len(data)} bytes are not whole packets of {size}")
        if self.head + len(data) // size > MAX_PACKET_NUMBER:
            raise ValueError("packet numbers have run out")
        for at in range(0, len(data), size):
            self._packets[self.head] = data[at : at + size]
            self._packets.pop(self.head - self._capacity, None)
            self.head += 1

    def encode(self, windows: Sequence[tuple[int, int, int]], /) -> list[bytes]:
        """The payload for each (first, count, seed)."""
        return [self._encode(window) for window in windows]

    def _encode(self, window: tuple[int, int, int]) -> bytes:
        first, count = read_window(window, 3)
        factors = coefficients(window[2], count)
        if first < self.head - len(self._packets) or first + count > self.head:
            raise ValueError(f"the encoder does not hold packets {first} to {first + count - 1}")
        return field.combine(
            [(factor, self._packets[number]) for number, factor in enumerate(factors, first)]
        )
