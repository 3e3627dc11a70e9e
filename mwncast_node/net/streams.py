"""Where live streams come from and go to: pipes, and UDP datagrams."""

import asyncio
import ipaddress
import os
import queue
import select
import socket
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from urllib.parse import urlsplit

import asyncio_dgram

from mwncast_node.errors import InputError, TransferError
from mwncast_node.net.channels import Network
from mwncast_node.net.interfaces import Address
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL

READ_SIZE = 1 << 18
BURST = 64
"""Datagrams read before the rest of the node must get a turn."""


def is_stream(place: object) -> bool:
    return isinstance(place, str) and (place == "-" or place.lower().startswith("udp://"))


def _endpoint(url: str, network: Network, default_host: str) -> tuple[Address, int]:
    """Takes the forms that ffmpeg and VLC take, such as udp://@:1234 or udp://host:1234?pkt_size=1316."""
    try:
        parts = urlsplit(url)
        if not parts.port:
            raise ValueError("it has no port")
        found = socket.getaddrinfo(parts.hostname or default_host, parts.port, type=socket.SOCK_DGRAM)
    except (ValueError, OSError) as error:
        raise InputError(f"{url} is not a usable udp://HOST:PORT: {error}") from None
    address = min((ipaddress.ip_address(each[4][0]) for each in found), key=lambda each: each.version)
    if address.is_multicast and address.version != network.group.version:
        raise InputError(f"{url} is an IPv{address.version} group, but --group is not")
    if parts.port == network.port and any(address == network.group + at for at in range(REPORT_CHANNEL + 1)):
        # A source would read its own frames and send them again, without end.
        raise InputError(f"{url} is where the nodes themselves talk: choose another port")
    return address, parts.port


def _udp_socket(address: Address) -> socket.socket:
    return socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6, socket.SOCK_DGRAM)


def open_datagrams(url: str, network: Network) -> socket.socket:
    address, port = _endpoint(url, network, "0.0.0.0")
    if address.is_multicast:
        return network.group_listener(address, port)
    sock = _udp_socket(address)
    try:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, network.receive_buffer)
        sock.bind((str(address), port))
    except OSError as error:
        sock.close()
        raise InputError(f"cannot listen on {url}: {error.strerror}") from None
    return sock


async def read_datagrams(sock: socket.socket) -> AsyncIterator[bytes]:
    """Yields a burst with no turn of the loop in between, so none of it grows old unseen in the socket."""
    loop = asyncio.get_running_loop()
    with sock:
        sock.setblocking(False)
        while True:
            for _ in range(BURST):
                yield await loop.sock_recv(sock, 1 << 16)
            await asyncio.sleep(0)


async def read_pipe(descriptor: int) -> AsyncIterator[bytes]:
    """Yields each write as it comes. The descriptor is shared with the shell, so it is left blocking."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    while True:
        try:
            loop.add_reader(descriptor, readable.set)
        except PermissionError:
            # A regular file cannot be waited on, and never needs to be.
            await asyncio.sleep(0)
        else:
            try:
                await readable.wait()
            finally:
                loop.remove_reader(descriptor)
                readable.clear()
        with suppress(BlockingIOError):
            if not (data := os.read(descriptor, READ_SIZE)):
                return
            yield data


class ThreadSink:
    """Hands a stream to a function that may block, such as a write to a pipe whose reader has stalled."""

    framed = False

    def __init__(self, consume: Callable[[bytes], object], wake: Callable[[], None]) -> None:
        self._consume = consume
        self._wake = wake
        self._queue: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._accepted = self._consumed = 0
        self._error: Exception | None = None
        threading.Thread(target=self._run, daemon=True).start()

    @property
    def backlog(self) -> int:
        if isinstance(self._error, BrokenPipeError):
            raise TransferError("cannot write the stream: its reader has gone")
        if self._error:
            cause = getattr(self._error, "strerror", None) or self._error
            raise TransferError(f"cannot write the stream: {cause}")
        return self._accepted - self._consumed

    def write(self, data: bytes) -> None:
        self._accepted += len(data)
        self._queue.put(data)

    def close(self) -> None:
        self._queue.put(None)

    def _run(self) -> None:
        try:
            while (data := self._queue.get()) is not None:
                self._consume(data)
                self._consumed += len(data)
                if self._queue.empty():
                    self._wake()
        except Exception as error:
            self._error = error
            self._wake()


def write_pipe(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


class DatagramSink:
    """Sends each datagram on. The socket is not connected, so a player that is not running is no error."""

    framed = True

    def __init__(self, url: str, network: Network) -> None:
        address, port = _endpoint(url, network, "127.0.0.1")
        self._sock = network.sender() if address.is_multicast else _udp_socket(address)
        self._address = (
            network.socket_address(address, port) if address.is_multicast else (str(address), port)
        )
        self._queue: asyncio.Queue[bytes] = asyncio.Queue()
        self._backlog = 0
        self._error: OSError | None = None
        self._task = asyncio.create_task(self._run())
        # A task that is cancelled before it starts never reaches its own clean-up.
        self._task.add_done_callback(lambda _: self._sock.close())

    @property
    def backlog(self) -> int:
        if self._error:
            raise TransferError(f"cannot send the stream to {self._address[0]}: {self._error.strerror}")
        return self._backlog

    def write(self, data: bytes) -> None:
        self._backlog += len(data)
        self._queue.put_nowait(data)

    def close(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        stream = await asyncio_dgram.from_socket(self._sock.dup())
        assert isinstance(stream, asyncio_dgram.aio.DatagramServer)
        try:
            while True:
                data = await self._queue.get()
                await stream.send(data, self._address)
                # The library holds a failure back until the next send, and there may be none.
                _ = stream.exception
                self._backlog -= len(data)
        except OSError as error:
            self._error = error
        finally:
            stream.close()
