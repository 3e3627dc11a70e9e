"""Multicast groups for the channels, and the sockets that send to and receive from them."""

import errno
import ipaddress
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from mwncast_node.errors import InputError
from mwncast_node.net.interfaces import ETHERNET_MTU, Address, find_interface
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL
from mwncast_node.system import linux_features

MIN_MTU = 1280
MAX_MTU = 16_000
RECEIVE_BUFFER = 8 << 20
SEND_BUFFER = 256 << 10
"""Small, so that a slow interface pushes back on the source before its queue grows long."""

# Python 3.11 has no names for these.
_IP_MULTICAST_ALL = 49
_IPV6_MULTICAST_ALL = 29

SocketAddress = tuple[str, int] | tuple[str, int, int, int]


class Network:
    """Where a node talks. Channel k is the group k addresses after the first."""

    def __init__(
        self,
        interface: str | None,
        group: str,
        port: int,
        ttl: int | None = None,
        mtu: int | None = None,
        receive_buffer: int | None = None,
    ) -> None:
        self.group = _first_group(group)
        self.port = port
        self.interface = find_interface(interface, self.group.version)
        self.ttl = 0 if self.interface.loopback else 1 if ttl is None else ttl
        self.receive_buffer = receive_buffer or RECEIVE_BUFFER
        self.family = socket.AF_INET if self.group.version == 4 else socket.AF_INET6
        self.headers = 28 if self.group.version == 4 else 48
        most = self.interface.mtu
        self.mtu = mtu or min(most, ETHERNET_MTU)
        if self.mtu > most:
            raise InputError(f"--mtu {mtu} is more than the MTU of {self.interface.name}, {most}")
        if self.mtu < MIN_MTU:
            raise InputError(f"the MTU of {self.interface.name} is {most}, and mwncast needs {MIN_MTU}")

    def __str__(self) -> str:
        reach = ", this host only" if self.interface.loopback else f", TTL {self.ttl}"
        return f"{self.interface}, group {self.group}, port {self.port}{reach}"

    def address(self, channel: int) -> SocketAddress:
        return self.socket_address(self.group + channel, self.port)

    def socket_address(self, group: Address, port: int) -> SocketAddress:
        return (str(group), port) if group.version == 4 else (str(group), port, 0, self.interface.index)

    def sender(self) -> socket.socket:
        # Connecting sends nothing, but fails now if the interface is down or has no route.
        with self._sender() as trial, self._explaining("send to"):
            trial.connect(self.address(0))
        return self._sender()

    def _sender(self) -> socket.socket:
        with self._opening("send to") as sock:
            if self.family == socket.AF_INET:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, self.interface.address.packed)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self.ttl)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 1)
            else:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, self.interface.index)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, self.ttl)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)
        return sock

    def listener(self, channel: int) -> socket.socket:
        return self.group_listener(self.group + channel, self.port)

    def group_listener(self, group: Address, port: int) -> socket.socket:
        with self._opening("listen on") as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.receive_buffer)
            # Bound to its group, a socket is not handed the other channels. Windows cannot bind so.
            sock.bind(("", port) if sys.platform == "win32" else self.socket_address(group, port))
            if self.family == socket.AF_INET:
                level, join, others = socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, _IP_MULTICAST_ALL
                where = self.interface.address.packed
            else:
                level, join, others = socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, _IPV6_MULTICAST_ALL
                where = struct.pack("I", self.interface.index)
            sock.setsockopt(level, join, group.packed + where)
            if linux_features():
                # Nor the same group from an interface on which only another process joined it.
                with suppress(OSError):
                    sock.setsockopt(level, others, 0)
        return sock

    @contextmanager
    def _opening(self, verb: str) -> Iterator[socket.socket]:
        with self._explaining(verb), ExitStack() as on_failure:
            sock = on_failure.enter_context(socket.socket(self.family, socket.SOCK_DGRAM))
            sock.setblocking(False)
            yield sock
            on_failure.pop_all()

    @contextmanager
    def _explaining(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = {
                errno.EADDRINUSE: "choose another --port",
                errno.EACCES: "choose a --port above 1023",
            }.get(error.errno or 0, "check that the interface is up")
            if self.group.version == 6 and self.interface.loopback:
                advice = "loopback carries no IPv6 multicast, so give --interface"
            raise InputError(f"cannot {verb} {self}: {error.strerror}", advice=advice) from None


def _first_group(text: str) -> Address:
    try:
        group = ipaddress.ip_address(text.strip().removeprefix("[").removesuffix("]").partition("%")[0])
        if group.is_multicast and (group + REPORT_CHANNEL).is_multicast:
            return group
    except ValueError:
        pass
    raise InputError(
        f"--group {text!r} must be a multicast address with {REPORT_CHANNEL} more after it, "
        "such as 239.255.77.1 or ff15::7700"
    )
