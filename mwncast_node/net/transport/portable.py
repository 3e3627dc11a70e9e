"""The batch interface to the sockets, and the transport that works wherever asyncio does."""

import asyncio
import socket
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence

import asyncio_dgram

from mwncast_node.net.channels import Network
from mwncast_node.protocol.machine import Arrival, Event
from mwncast_node.protocol.wire.frames import Datagram

Deliver = Callable[[int, Sequence[Datagram], Arrival], None]
"""Takes a channel's datagrams, whose memory is used again as soon as it returns."""

MAX_QUEUED = 2048
"""Datagrams that may wait for the socket. Past that they are dropped, as a full link would."""
BATCH = 64


class Transport(ABC):
    def __init__(self, network: Network, deliver: Deliver, tell: Callable[[Event], None]) -> None:
        self._network = network
        self._deliver = deliver
        self._tell = tell
        self._loop = asyncio.get_running_loop()
        self._sender = network.sender()
        self._leave: dict[int, Callable[[], object]] = {}
        self._complained: set[int | None] = set()

    def listen(self, channels: Sequence[int]) -> None:
        """Be a member of just these channels' groups."""
        for channel in self._leave.keys() - channels:
            self._leave.pop(channel)()
        for channel in channels:
            if channel not in self._leave:
                self._leave[channel] = self._join(channel)

    def catch_up(self) -> None:
        """Deliver now whatever has been left to gather in a socket."""
        return

    @property
    @abstractmethod
    def blocked(self) -> bool:
        """Whether the socket is holding datagrams up."""

    @abstractmethod
    def send(self, channel: int, datagrams: list[bytes]) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def _join(self, channel: int) -> Callable[[], object]:
        """Start receiving a channel, and return what stops it."""

    def _complain(self, error: OSError) -> None:
        """To the protocol a failed send is loss, and an interface that went down may come back."""
        if error.errno not in self._complained:
            self._complained.add(error.errno)
            self._tell(
                Event("socket", f"socket error on {self._network.interface}: {error.strerror}", "warning")
            )


class PortableTransport(Transport):
    """On asyncio-dgram, whose queues are unbounded, whose send rarely yields, and whose errors come late."""

    def __init__(self, network: Network, deliver: Deliver, tell: Callable[[Event], None]) -> None:
        super().__init__(network, deliver, tell)
        self._queue: deque[tuple[bytes, int]] = deque(maxlen=MAX_QUEUED)
        self._queued = asyncio.Event()
        self._tasks = {self._loop.create_task(self._write())}

    @property
    def blocked(self) -> bool:
        return len(self._queue) > 4 * BATCH

    def send(self, channel: int, datagrams: list[bytes]) -> None:
        self._queue.extend((datagram, channel) for datagram in datagrams)
        self._queued.set()

    async def close(self) -> None:
        for _ in range(20):
            await asyncio.sleep(0.005 if self._queue else 0)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._sender.close()

    def _join(self, channel: int) -> Callable[[], object]:
        sock = self._network.listener(channel)
        task = self._loop.create_task(self._read(channel, sock))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task.cancel

    async def _write(self) -> None:
        stream = await asyncio_dgram.from_socket(self._sender)
        assert isinstance(stream, asyncio_dgram.aio.DatagramServer)
        addresses = {}
        try:
            while await self._queued.wait():
                for _ in range(min(BATCH, len(self._queue))):
                    datagram, channel = self._queue.popleft()
                    if channel not in addresses:
                        addresses[channel] = self._network.address(channel)
                    try:
                        await stream.send(datagram, addresses[channel])
                    except OSError as error:
                        self._complain(error)
                if not self._queue:
                    self._queued.clear()
                await asyncio.sleep(0)
        finally:
            stream.close()

    async def _read(self, channel: int, sock: socket.socket) -> None:
        # The loop reads one datagram a turn and this takes one a turn, so the library's queue stays short.
        stream = await asyncio_dgram.from_socket(sock)
        batch: list[bytes] = []

        def flush() -> None:
            if batch:
                self._deliver(channel, batch.copy(), Arrival())
                batch.clear()

        try:
            while True:
                try:
                    batch.append((await stream.recv())[0])
                except OSError as error:
                    self._complain(error)
                if len(batch) == 1:
                    self._loop.call_later(0.001, flush)
                elif len(batch) >= BATCH:
                    flush()
        finally:
            stream.close()
