"""A stream's way in and out by UDP datagrams.

An output may lead back to the input, from any host, and each datagram would then go round for ever. Equal
addresses do not prove that, since one group may be used on two networks. So outputs send from a known range
of ports, and an input refuses to go on once a datagram that it has taken comes again from one of those.
"""

import asyncio
import errno
import ipaddress
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import suppress
from typing import cast

from mwncast_node.errors import InputError
from mwncast_node.net.channels import Network
from mwncast_node.net.interfaces import Address, Interface, find_interface
from mwncast_node.net.routing import routed_interface
from mwncast_node.net.sockets import (
    GroupListener,
    SocketAddress,
    family_of,
    group_address,
    group_sender,
    overflows,
    prepare_to_listen,
    setting_up,
)
from mwncast_node.net.upkeep import Upkeep
from mwncast_node.net.urls import UdpUrl, parse_url
from mwncast_node.protocol.results import Event

BURST = 64
"""Datagrams read before the rest of the node must get a turn."""
OUTPUT_PORTS = range(61_440, 61_696)
"""Above the ports that Linux hands out by itself."""
REMEMBERED = 1 << 13
"""An input knows at least this many of its latest datagrams again."""
WARNING_INTERVAL = 10.0
"""Seconds between warnings about failed sends."""

Log = Callable[[Event], None]
CountDropped = Callable[[str, int], None]
"""Takes a reason and a number of datagrams."""


def _choose_interface(url: UdpUrl, network: Network) -> tuple[str | None, Interface]:
    """A group's interface, in words and as it is now. Without --interface, no route leads off the host."""
    if url.port == network.port and url.address in network.groups:
        # A source would read its own frames and send them again, without end.
        raise InputError(f"{url.text} is where the nodes themselves talk: choose another port")
    wanted = url.zone or url.local_address
    if not wanted and network.wanted and url.address.is_multicast:
        wanted = routed_interface(url.address)
    if wanted and wanted.isdecimal():
        with suppress(OSError, OverflowError):
            wanted = socket.if_indextoname(int(wanted))
    if wanted in (None, "0.0.0.0", "::") or not url.address.is_multicast:
        wanted = network.wanted
    interface = find_interface(wanted, url.address.version, f"{url.text}: the local address")
    if url.address.is_multicast and url.address.version == 6 and interface.loopback:
        raise InputError(f"{url.text} is an IPv6 group, which loopback does not carry: give --interface")
    return wanted, interface


def _unicast_address(host: Address | str, port: int, url: UdpUrl) -> SocketAddress:
    """`host` may be a name. A link-local address takes the URL's zone unless it has one."""
    found = socket.getaddrinfo(str(host), port, family_of(url.address), socket.SOCK_DGRAM)[0][4]
    address = ipaddress.ip_address(found[0])
    if address.version == 6 and address.is_link_local and url.zone and "%" not in str(host):
        return _unicast_address(f"{address}%{url.zone}", port, url)
    return cast(SocketAddress, found)


class _EchoDetector:
    def __init__(self) -> None:
        self._recent: dict[int, object] = {}
        """Who first sent each datagram, by its hash."""
        self._older: dict[int, object] = {}

    def is_echo(self, data: bytes, sender: SocketAddress) -> bool:
        if len(self._recent) >= REMEMBERED:
            self._older, self._recent = self._recent, {}
        key = hash(data)
        first = self._recent.setdefault(key, self._older.get(key, sender))
        return first != sender and sender[1] in OUTPUT_PORTS


class DatagramInput(Upkeep):
    """Listens from the moment that it is made. Raises InputError for an address that it cannot use."""

    def __init__(self, text: str, network: Network, log: Log, count_dropped: CountDropped) -> None:
        url = self._url = parse_url(text, output=False)
        super().__init__(*_choose_interface(url, network), url.address.version, log)
        self.timeout = url.numbers.get("timeout", 0) / 1e6 or None
        """Seconds without a datagram after which the address says to give up."""
        self._count_dropped = count_dropped
        self._buffer = url.numbers.get("buffer_size", network.receive_buffer)
        self._overflows = 0
        self._readable = asyncio.Event()
        try:
            self._sock = self._open(self.interface)
        except (OSError, UnicodeError) as error:
            foreign = getattr(error, "errno", None) == errno.EADDRNOTAVAIL
            advice = "HOST is an address of this host; to name a sender, write udp://SENDER@:PORT"
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot listen on {text}: {cause}", advice=advice if foreign else None
            ) from None
        if url.address.is_multicast:
            self._start_upkeep()

    def __str__(self) -> str:
        return f"{self._url.text} on {self.interface}" if self._url.address.is_multicast else self._url.text

    async def close(self) -> None:
        await self._stop_upkeep()
        self._close_socket()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        """Yields a burst with no turn of the loop in between, so none of it grows old in the socket."""
        echoes = _EchoDetector()
        while True:
            await self._readable.wait()
            self._readable.clear()
            for _ in range(BURST):
                try:
                    data, sender = self._sock.recvfrom(1 << 16)
                except OSError:
                    break
                if not self._is_wanted(sender):
                    continue
                if echoes.is_echo(data, sender):
                    raise InputError(
                        f"the stream comes back to its own input, {self._url.text}, from {sender[0]}",
                        advice="give the receiver there another group or port for its --out",
                    )
                self._heard[self._url.address] = 1
                yield data
            self._count_overflows()

    def _count_overflows(self) -> None:
        if self._sock.fileno() >= 0 and (total := overflows(self._sock)) != self._overflows:
            self._count_dropped("input_overflow", (total - self._overflows) % (1 << 32))
            self._overflows = total

    def _is_wanted(self, sender: SocketAddress) -> bool:
        url = self._url
        if url.sender_port and sender[1] != url.sender_port:
            return False
        if not (url.senders or url.blocked):
            return True
        host = ipaddress.ip_address(sender[0].partition("%")[0])
        return host not in url.blocked and (host in url.senders or not url.senders)

    def _open(self, interface: Interface) -> socket.socket:
        url = self._url
        sock: socket.socket
        if url.address.is_multicast:
            sock = GroupListener(url.address, url.port, interface, self._buffer, url.senders)
        else:
            with setting_up(socket.socket(family_of(url.address), socket.SOCK_DGRAM)) as sock:
                prepare_to_listen(sock, self._buffer)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, url.numbers.get("reuse", 0))
                port = url.numbers.get("localport", url.port)
                sock.bind(_unicast_address(url.local_address or url.address, port, url))
        asyncio.get_running_loop().add_reader(sock, self._readable.set)
        return sock

    def _close_socket(self) -> None:
        if self._sock.fileno() >= 0:
            self._count_overflows()
            asyncio.get_running_loop().remove_reader(self._sock)
            self._sock.close()

    async def _reopen(self, interface: Interface) -> None:
        self._close_socket()
        self._sock, self._overflows = self._open(interface), 0

    def _listeners(self) -> Collection[GroupListener]:
        return [self._sock] if isinstance(self._sock, GroupListener) else []


class DatagramSink(Upkeep):
    """Sends each datagram on, and counts one that fails as lost.

    The socket is not connected, so a player that is not running is no error.
    """

    framed = True

    def __init__(self, text: str, network: Network, log: Log, count_dropped: CountDropped) -> None:
        url = self._url = parse_url(text, output=True)
        super().__init__(*_choose_interface(url, network), url.address.version, log)
        self.backlog = 0
        self._count_dropped = count_dropped
        self._ttl = url.numbers.get("ttl", network.ttl_on(self.interface))
        self._loop = asyncio.get_running_loop()
        self._queue: deque[bytes] = deque()
        self._failures = 0
        self._warn_at = self._loop.time()
        try:
            self._sock, self._address = self._open(self.interface)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot send to {text}: {getattr(error, 'strerror', None) or error}") from None
        if url.address.is_multicast:
            self._start_upkeep()

    def __str__(self) -> str:
        where = f" on {self.interface}, TTL {self._ttl}" if self._url.address.is_multicast else ""
        return self._url.text + where

    def write(self, data: bytes) -> None:
        waiting, size = bool(self._queue), self._url.numbers.get("pkt_size", len(data) or 1)
        self._queue.extend(data[at : at + size] for at in range(0, len(data), size))
        self.backlog += len(data)
        if not waiting and not self._flush():
            self._loop.add_writer(self._sock, self._on_writable)

    async def close(self) -> None:
        await self._stop_upkeep()
        self._close_socket()

    def _flush(self) -> bool:
        """Whether the socket took everything."""
        while self._queue:
            try:
                self._sock.sendto(self._queue[0], self._address)
            except BlockingIOError:
                return False
            except OSError as error:
                self._on_failed_send(error)
            self.backlog -= len(self._queue.popleft())
        return True

    def _on_writable(self) -> None:
        if self._flush():
            self._loop.remove_writer(self._sock)

    def _on_failed_send(self, error: OSError) -> None:
        self._failures += 1
        self._count_dropped("output_failed", 1)
        self._check_soon()
        if self._loop.time() >= self._warn_at:
            self._warn_at = self._loop.time() + WARNING_INTERVAL
            cause = error.strerror if self._sock.fileno() >= 0 else f"{self.interface.name} is away"
            message = f"cannot send to {self._url.text}: {cause}. {self._failures} datagram(s) lost so far"
            self._log(Event("output", message, "warning"))

    def _open(self, interface: Interface) -> tuple[socket.socket, SocketAddress]:
        url = self._url
        if url.address.is_multicast:
            address = group_address(url.address, url.port, interface)
            sock = group_sender(interface, url.address.version, self._ttl, [url.address])
        else:
            address = _unicast_address(url.address, url.port, url)
            sock = socket.socket(family_of(url.address), socket.SOCK_DGRAM)
        with setting_up(sock):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, url.numbers.get("broadcast", 0))
            if size := url.numbers.get("buffer_size"):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
            if dscp := url.numbers.get("dscp"):
                ipv4 = url.address.version == 4
                option = (
                    (socket.IPPROTO_IP, socket.IP_TOS) if ipv4 else (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)
                )
                sock.setsockopt(*option, dscp << 2)
            self._refuse_unmarked_broadcast(address)
            self._bind(sock)
        return sock, address

    def _refuse_unmarked_broadcast(self, address: SocketAddress) -> None:
        """Every send would fail. Any other trouble with the route may pass."""
        if self._version == 4 and not self._url.numbers.get("broadcast"):
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
                if trial.connect_ex(address) == errno.EACCES or address[0] == "255.255.255.255":
                    raise InputError(f"{self._url.text} is a broadcast address: add ?broadcast=1")

    def _bind(self, sock: socket.socket) -> None:
        url = self._url
        anywhere = "0.0.0.0" if self._version == 4 else "::"
        host = anywhere if url.address.is_multicast else url.local_address or anywhere
        if "localport" in url.numbers:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, url.numbers.get("reuse", 0))
            sock.bind(_unicast_address(host, url.numbers["localport"], url))
            return
        for port in OUTPUT_PORTS:
            # The player may be on this host, and yet to start.
            if port != url.port:
                with suppress(OSError):
                    return sock.bind(_unicast_address(host, port, url))
        sock.bind(_unicast_address(host, 0, url))

    def _close_socket(self) -> None:
        if self._sock.fileno() >= 0:
            self._loop.remove_writer(self._sock)
            self._flush()
            self._sock.close()
            # What the socket had no room for now fails, and is counted.
            self._flush()

    async def _reopen(self, interface: Interface) -> None:
        self._close_socket()
        self._sock, self._address = self._open(interface)

    def _joined_group(self) -> Address | None:
        return self._url.address if self._ttl == 0 and not self.interface.loopback else None
