"""Packets say where in the content they belong.

The header is coded along with the data. The codec therefore sees one endless run of packets, and a repair
is nothing special: it is a new packet that carries old bytes.
"""

import struct
from collections.abc import Iterator

from mwncast_node.protocol.wire.records import columns, uniform

_HEADER = "QH"
"""The data's offset in the content, then its length and flags."""
HEADER_SIZE = struct.calcsize(">" + _HEADER)
OFFSET_SIZE = struct.calcsize(">" + _HEADER[0])

OPENS = 0x8000
CLOSES = 0x4000
"""Flags beside the length: the packet holds the start, or the end, of a datagram."""
_LENGTH = 0x3FFF


def _layout(size: int) -> str:
    return f"{_HEADER}{size - HEADER_SIZE}s"


def cut(offset: int, data: bytes, size: int, flags: int = 0) -> list[bytes]:
    """Packets of `size` bytes that carry `data`, the last one padded. `flags` mark the two ends."""
    data_size = size - HEADER_SIZE
    count = -(-len(data) // data_size)
    if not count:
        return []
    words = [data_size] * count
    words[-1] = len(data) - (count - 1) * data_size
    words[0] |= flags & OPENS
    words[-1] |= flags & CLOSES
    (parts,) = columns(f"{data_size}s", [data.ljust(count * data_size, b"\0")])
    offsets = range(offset, offset + len(data), data_size)
    return list(map(struct.Struct(">" + _layout(size)).pack, offsets, words, parts))


def headers(start: int, stop: int, size: int) -> bytes:
    """The headers alone, back to back, of the packets that these bytes are cut into."""
    data_size, pack = size - HEADER_SIZE, struct.Struct(">" + _HEADER).pack
    return b"".join(pack(offset, min(data_size, stop - offset)) for offset in range(start, stop, data_size))


def unpack_packets(packets: bytes, size: int) -> Iterator[tuple[int, int, bytes]]:
    """Each packet's offset, flags and data."""
    for offset, word, data in struct.iter_unpack(">" + _layout(size), packets):
        yield offset, word & ~_LENGTH, data[: word & _LENGTH]


def contiguous_data(packets: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    """The packets' data and its offset, joined wherever one packet follows on from another."""
    data_size = size - HEADER_SIZE
    offsets, words, filled = columns(_layout(size), [packets])
    start = offsets[0] if offsets else 0
    in_order = list(range(start, start + len(offsets) * data_size, data_size))
    if offsets and uniform(words, data_size) and offsets == in_order:
        yield start, b"".join(filled)
        return
    expected = start
    parts: list[bytes] = []
    for offset, word, whole in zip(offsets, words, filled, strict=True):
        data = whole[: word & _LENGTH]
        if offset != expected:
            if parts:
                yield start, b"".join(parts)
            start, parts = offset, []
        parts.append(data)
        expected = offset + len(data)
    if parts:
        yield start, b"".join(parts)
