"""The Linux transport: many datagrams to a system call, by UDP segmentation and receive offload."""

import errno
import socket
import struct
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import groupby

from mwncast_node.net.channels import Network, SocketAddress
from mwncast_node.net.transport.portable import MAX_QUEUED, Deliver, Transport
from mwncast_node.net.transport.reader import SocketReader
from mwncast_node.net.transport.recvmmsg import UDP_GRO, BatchReceiver
from mwncast_node.protocol.machine import Event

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
    def __init__(self, network: Network, deliver: Deliver, tell: Callable[[Event], None]) -> None:
        super().__init__(network, deliver, tell)
        self._segmenting = True
        self._queue: deque[tuple[list[bytes], SocketAddress]] = deque(maxlen=MAX_QUEUED // 8)
        self._addresses: dict[int, SocketAddress] = {}
        self._waiting = False
        self._inbox = BatchReceiver()
        self._listeners: dict[int, SocketReader] = {}

    @property
    def blocked(self) -> bool:
        return self._waiting

    def catch_up(self) -> None:
        for listener in self._listeners.values():
            listener.catch_up()

    def send(self, channel: int, datagrams: list[bytes]) -> None:
        if channel not in self._addresses:
            self._addresses[channel] = self._network.address(channel)
        address = self._addresses[channel]
        for size, equals in groupby(datagrams, len):
            run, most = list(equals), min(MAX_SEGMENTS, MAX_SEND // size)
            self._queue.extend((run[at : at + most], address) for at in range(0, len(run), most))
        if not self._waiting:
            self._flush()

    async def close(self) -> None:
        self.listen(())
        self._flush()
        self._loop.remove_writer(self._sender)
        self._sender.close()

    def _flush(self) -> None:
        while self._queue:
            run, address = self._queue[0]
            try:
                self._send_run(run, address)
            except BlockingIOError:
                break
            except OSError as error:
                if len(run) > 1 and self._segmenting and error.errno in (errno.EIO, errno.EINVAL):
                    self._segmenting = False
                    message = f"{self._network.interface} refuses segmentation offload: sending singly"
                    self._tell(Event("offload", message, "warning"))
                    continue
                self._complain(error)
            self._queue.popleft()
        if self._queue and not self._waiting:
            self._loop.add_writer(self._sender, self._flush)
        elif self._waiting and not self._queue:
            self._loop.remove_writer(self._sender)
        self._waiting = bool(self._queue)

    def _send_run(self, run: list[bytes], address: SocketAddress) -> None:
        if len(run) > 1 and self._segmenting:
            size = struct.pack("H", len(run[0]))
            self._sender.sendmsg(run, [(socket.IPPROTO_UDP, UDP_SEGMENT, size)], 0, address)
            return
        while run:
            self._sender.sendto(run[0], address)
            del run[0]

    def _join(self, channel: int) -> Callable[[], object]:
        sock = self._network.listener(channel)
        self._listeners[channel] = SocketReader(
            sock, self._inbox, partial(self._deliver, channel), self._complain
        )
        return lambda: self._listeners.pop(channel).close()
