"""Packets say where in the content they belong.

The header is coded along with the data. The codec therefore sees one endless run of packets, and a repair
is nothing special: it is a new packet that carries old bytes.
"""

import struct
from collections.abc import Iterator

from mwncast_node.protocol.wire.records import columns, uniform

HEADER_SIZE = struct.calcsize(">QH")

OPENS = 0x8000
CLOSES = 0x4000
"""Flags beside the length: the packet holds the start, or the end, of a datagram."""
_LENGTH = 0x3FFF


def cut(offset: int, data: bytes, size: int, datagram: bool = False) -> list[bytes]:
    """Packets of `size` bytes that carry `data`, the last one padded."""
    room = size - HEADER_SIZE
    count = -(-len(data) // room)
    if not count:
        return []
    words = [room] * count
    words[-1] = len(data) - (count - 1) * room
    if datagram:
        words[0] |= OPENS
        words[-1] |= CLOSES
    (parts,) = columns(f"{room}s", [data.ljust(count * room, b"\0")])
    return list(map(struct.Struct(f">QH{room}s").pack, range(offset, offset + len(data), room), words, parts))


def pieces(packets: bytes, size: int) -> Iterator[tuple[int, int, bytes]]:
    """Each packet's offset, flags and data."""
    for offset, word, data in struct.iter_unpack(f">QH{size - HEADER_SIZE}s", packets):
        yield offset, word & ~_LENGTH, data[: word & _LENGTH]


def stretches(packets: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    """The packets' data and its offset, joined wherever one packet follows on from another."""
    room = size - HEADER_SIZE
    offsets, words, filled = columns(f"QH{room}s", [packets])
    start = offsets[0] if offsets else 0
    if offsets and uniform(words, room) and offsets == list(range(start, start + len(offsets) * room, room)):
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
