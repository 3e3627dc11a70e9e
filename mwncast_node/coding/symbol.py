"""What a symbol is, and the limits that both codecs enforce. core/encoder.h has the same numbers."""

from typing import TypeAlias

MAX_WINDOW = 1024
"""The most packets that one symbol covers."""
MAX_PACKET_SIZE = 16384
MAX_CAPACITY = 1 << 20
"""The most packets that an encoder or decoder can be asked to hold."""
MAX_PACKET_NUMBER = 1 << 62
"""Every packet's number is below this."""
MAX_SEED = (1 << 32) - 1

Buffer: TypeAlias = bytes | bytearray | memoryview

Symbol: TypeAlias = tuple[int, int, int | bytes, bytes]
"""(first, count, coefficients, payload): a combination of packets first to first + count - 1.

The coefficients are a seed, or are spelled out as `count` bytes.
"""

Row: TypeAlias = tuple[int, int, bytes, bytes]
"""One of a decoder's equations over undecoded packets: a symbol whose coefficients are spelled out."""

SymbolLike: TypeAlias = tuple[int, int, int | Buffer, Buffer]
"""A symbol whose bytes may lie in any contiguous buffer."""
