"""ReadResult many datagrams in one system call. Python has no recvmmsg, so this calls the C library's."""

import ctypes
import errno
import mmap
import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from mwncast_node.protocol.wire.datagrams import DatagramBatch, join_datagrams

# Python 3.11 has no names for these.
UDP_GRO = 104
SO_TIMESTAMPNS = 35
SO_RXQ_OVFL = 40

SLOTS = 128
_SLOT_BYTES = (1 << 16) + 1536
"""Room for the largest coalesced message. Not a power of two, or all slots would share a few cache sets."""
_CMSG_BYTES = 96
_CMSG_HEADER = struct.Struct("Nii")
_INT = struct.Struct("I")
_TIME = struct.Struct("ll")


class _IoVec(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _MsgHdr(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint),
        ("vectors", ctypes.c_void_p),
        ("vector_count", ctypes.c_size_t),
        ("cmsgs", ctypes.c_void_p),
        ("cmsgs_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _MMsgHdr(ctypes.Structure):
    _fields_ = (("header", _MsgHdr), ("length", ctypes.c_uint))


class ReadResult(NamedTuple):
    batches: list[DatagramBatch]
    """They hold good until the next read."""
    messages: int
    """A message is one datagram, or several that the kernel has coalesced."""
    overflows: int
    """The socket's count of drops when the last of them arrived."""
    stamp: float | None
    """When that was, by the wall clock."""


class BatchReceiver:
    """Buffers that all of a node's sockets share. A page costs memory only once it has been used."""

    def __init__(self) -> None:
        self._recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg
        self._data = memoryview(mmap.mmap(-1, SLOTS * _SLOT_BYTES, flags=mmap.MAP_PRIVATE))
        self._cmsgs = memoryview(bytearray(SLOTS * _CMSG_BYTES))
        self._vectors = (_IoVec * SLOTS)()
        self._messages = (_MMsgHdr * SLOTS)()
        data, cmsgs, vectors = _address(self._data), _address(self._cmsgs), ctypes.addressof(self._vectors)
        for slot in range(SLOTS):
            self._vectors[slot] = _IoVec(data + slot * _SLOT_BYTES, _SLOT_BYTES)
            vector = vectors + slot * ctypes.sizeof(_IoVec)
            self._messages[slot].header = None, 0, vector, 1, cmsgs + slot * _CMSG_BYTES, _CMSG_BYTES, 0
        self._table = memoryview(self._messages).cast("B")
        self._blank = bytes(self._table)
        self._lengths = _column(self._table.cast("I"), _MMsgHdr.length.offset)
        self._cmsgs_lengths = _column(self._table.cast("L"), _MsgHdr.cmsgs_length.offset)

    def read(self, sock: socket.socket, most: int, overflows: int) -> ReadResult:
        """Up to `most` messages, without waiting. `overflows` is from this socket's reading before."""
        self._table[:] = self._blank
        count = self._recvmmsg(sock.fileno(), self._messages, min(most, SLOTS), socket.MSG_DONTWAIT, None)
        if count <= 0:
            if count and (number := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
                raise OSError(number, os.strerror(number))
            return ReadResult([], 0, overflows, None)
        last = dict(self._cmsgs_of(count - 1))
        dropped = _INT.unpack(last[SO_RXQ_OVFL])[0] if SO_RXQ_OVFL in last else overflows
        stamp = None
        if len(last.get(SO_TIMESTAMPNS, b"")) == _TIME.size:
            seconds, nanoseconds = _TIME.unpack(last[SO_TIMESTAMPNS])
            stamp = seconds + nanoseconds / 1e9

        starts = range(0, count * _SLOT_BYTES, _SLOT_BYTES)
        data = self._data
        messages = [data[at : at + length] for at, length in zip(starts, self._lengths, strict=False)]
        # Between overflows, only coalescing makes one message's ancillary data longer than another's.
        if UDP_GRO not in last and dropped == overflows and len(set(self._cmsgs_lengths[:count])) == 1:
            return ReadResult(join_datagrams(messages), count, dropped, stamp)
        batches = []
        for slot, message in enumerate(messages):
            segment = dict(self._cmsgs_of(slot)).get(UDP_GRO)
            if segment is None:
                batches.append(DatagramBatch(message, len(message), 1))
                continue
            size = _INT.unpack(segment)[0]
            whole, rest = divmod(len(message), size)
            if whole:
                batches.append(DatagramBatch(message[: whole * size], size, whole))
            if rest:
                batches.append(DatagramBatch(message[-rest:], rest, 1))
        return ReadResult(batches, count, dropped, stamp)

    def _cmsgs_of(self, slot: int) -> Iterator[tuple[int, memoryview]]:
        """A message's ancillary data, by type."""
        at = slot * _CMSG_BYTES
        end = at + self._cmsgs_lengths[slot]
        while at < end:
            length, _, kind = _CMSG_HEADER.unpack_from(self._cmsgs, at)
            yield kind, self._cmsgs[at + _CMSG_HEADER.size : at + length]
            at += socket.CMSG_SPACE(length - _CMSG_HEADER.size)


def _address(buffer: memoryview) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def _column(words: memoryview, offset: int) -> memoryview:
    """One field of every message."""
    return words[offset // words.itemsize :: ctypes.sizeof(_MMsgHdr) // words.itemsize]
