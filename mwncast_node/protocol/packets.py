"""Packets say where in the content they belong.

The header is coded along with the data. The codec therefore sees one endless run of packets, and a repair
is nothing special: it is a new packet that carries old bytes.
"""

import struct
from collections.abc import Iterator

_HEADER = struct.Struct(">QH")
HEADER_SIZE = _HEADER.size

OPENS = 0x8000
CLOSES = 0x4000
"""Flags beside the length: the packet holds the start, or the end, of a datagram."""
_LENGTH = 0x3FFF


def cut(offset: int, data: bytes, size: int, datagram: bool = False) -> list[bytes]:
    """Packets of `size` bytes that carry `data`, the last one padded."""
    room = size - HEADER_SIZE
    packets = []
    for at in range(0, len(data), room):
        piece = data[at : at + room]
        word = len(piece)
        if datagram:
            word |= OPENS * (at == 0) | CLOSES * (at + room >= len(data))
        packets.append(_HEADER.pack(offset + at, word) + piece)
    if packets:
        packets[-1] = packets[-1].ljust(size, b"\0")
    return packets


def pieces(packets: bytes, size: int) -> Iterator[tuple[int, int, bytes]]:
    """Each packet's offset, flags and data."""
    for offset, word, data in struct.iter_unpack(f">QH{size - HEADER_SIZE}s", packets):
        yield offset, word & ~_LENGTH, data[: word & _LENGTH]


def stretches(packets: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    """The packets' data and its offset, joined wherever one packet follows on from another."""
    start = expected = 0
    parts: list[bytes] = []
    for offset, _, data in pieces(packets, size):
        if offset != expected:
            if parts:
                yield start, b"".join(parts)
            start, parts = offset, []
        parts.append(data)
        expected = offset + len(data)
    if parts:
        yield start, b"".join(parts)
