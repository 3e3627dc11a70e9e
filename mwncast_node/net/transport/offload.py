"""The Linux transport: many datagrams to a system call, by UDP segmentation and receive offload."""

import errno
import socket
import struct
from collections import deque
from collections.abc import Callable
from functools import partial

from mwncast_node.net.channels import Network
from mwncast_node.net.sockets import SocketAddress
from mwncast_node.net.transport.base import MAX_QUEUED, Deliver, Transport
from mwncast_node.net.transport.reader import SocketReader
from mwncast_node.net.transport.recvmmsg import UDP_GRO, BatchReceiver
from mwncast_node.protocol.results import Event
from mwncast_node.protocol.wire.datagrams import DatagramBatch

UDP_SEGMENT = 103
MAX_SEGMENTS = 64
MAX_SEND = 65_000


def has_offload(family: int) -> bool:
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 0)
            probe.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
    except OSError:
        return False
    return True


class OffloadTransport(Transport):
    def __init__(self, network: Network, deliver: Deliver, on_event: Callable[[Event], None]) -> None:
        super().__init__(network, deliver, on_event)
        self._segmenting = True
        self._queue: deque[tuple[memoryview, int, SocketAddress]] = deque()
        """Each entry is one send: a buffer, the size of its datagrams, and where they go."""
        self._queued = 0
        """Datagrams in the queue."""
        self._addresses: dict[int, SocketAddress] = {}
        self._waiting = False
        self._receiver = BatchReceiver()
        self._readers: dict[int, SocketReader] = {}

    @property
    def blocked(self) -> bool:
        return self._waiting

    def catch_up(self) -> None:
        for reader in self._readers.values():
            reader.catch_up()

    def send(self, channel: int, batch: DatagramBatch) -> None:
        if channel not in self._addresses:
            self._addresses[channel] = self._network.address(channel)
        address = self._addresses[channel]
        data, step = memoryview(batch.data), batch.size * min(MAX_SEGMENTS, MAX_SEND // batch.size)
        self._queue.extend((data[at : at + step], batch.size, address) for at in range(0, len(data), step))
        self._queued += batch.count
        if not self._waiting:
            self._flush()
        while self._queued > MAX_QUEUED:
            oldest, size, _ = self._queue.popleft()
            self._queued -= len(oldest) // size

    async def close(self) -> None:
        self.listen(())
        self._flush()
        self._loop.remove_writer(self._sender)
        self._sender.close()

    def _flush(self) -> None:
        while self._queue:
            data, size, address = self._queue[0]
            length = len(data) if self._segmenting else size
            segments = [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", size))] if length > size else []
            try:
                self._sender.sendmsg([data[:length]], segments, 0, address)
            except BlockingIOError:
                break
            except OSError as error:
                if segments and error.errno in (errno.EIO, errno.EINVAL, errno.EMSGSIZE):
                    self._on_segments_refused()
                    continue
                self._on_error(error)
            self._queued -= length // size
            if length < len(data):
                self._queue[0] = data[length:], size, address
            else:
                self._queue.popleft()
        if self._queue and not self._waiting:
            self._loop.add_writer(self._sender, self._flush)
        elif self._waiting and not self._queue:
            self._loop.remove_writer(self._sender)
        self._waiting = bool(self._queue)

    def _on_segments_refused(self) -> None:
        """The error does not tell a missing feature from datagrams above the MTU: kernels differ in it."""
        data, size, address = self._queue[0]
        if size + self._network.headers <= self._network.path_mtu():
            self._segmenting = False
            message = f"{self._network.interface} refuses segmentation offload: sending singly"
            self._on_event(Event("offload", message, "warning"))
            return
        # Sent singly they go in fragments, which carries the transfer until its packets have shrunk.
        self._queue.popleft()
        self._queue.extendleft(
            (data[at : at + size], size, address) for at in range(0, len(data), size)[::-1]
        )
        if self.after_error:
            self.after_error()

    def _start_reading(self, channel: int, sock: socket.socket) -> Callable[[], object]:
        self._readers[channel] = SocketReader(
            sock, self._receiver, partial(self._deliver, channel), self._on_error
        )
        return lambda: self._readers.pop(channel).close()
