"""Multicast sockets that keep to one interface, for the nodes' channels and for streams alike."""

import socket
import struct
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from mwncast_node.net.interfaces import Address, Interface
from mwncast_node.system import linux_features

SEND_BUFFER = 256 << 10
"""Small, so that a slow interface pushes back on the source before its queue grows long."""

# Python 3.11 has no names for these, which are Linux's.
_IP_RECVERR = 11
_IP_MTU = 14
_IPV6_MTU = 24
_IPV6_RECVERR = 25
_IP_MULTICAST_ALL = 49
_IPV6_MULTICAST_ALL = 29
_MCAST_LEAVE_GROUP = 45
_MCAST_JOIN_SOURCE_GROUP = 46
_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
_SO_BINDTOIFINDEX = 62
_MEMINFO_DROPS = struct.Struct("32xI")

SocketAddress = tuple[str, int] | tuple[str, int, int, int]


def family_of(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def group_address(group: Address, port: int, interface: Interface) -> SocketAddress:
    return (str(group), port) if group.version == 4 else (str(group), port, 0, interface.index)


@contextmanager
def setting_up(sock: socket.socket) -> Iterator[socket.socket]:
    """Make a new socket non-blocking, and close it if the rest of its set-up fails."""
    with ExitStack() as on_failure:
        on_failure.enter_context(sock).setblocking(False)
        yield sock
        on_failure.pop_all()


def group_sender(
    interface: Interface, version: int, ttl: int, groups: Sequence[Address] = (), dscp: int = 0
) -> socket.socket:
    """A socket that sends multicast through this interface. With TTL 0, `groups` must be all that it uses."""
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    with setting_up(socket.socket(family, socket.SOCK_DGRAM)) as sock:
        if version == 4:
            where = _ipv4_interface(interface)
            # Linux takes the structure with which a group is joined, and ignores the group in it.
            where = bytes(4) + where if sys.platform == "linux" else where
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, where)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 1)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)
        mark(sock, dscp)
        if ttl == 0 and not interface.loopback:
            # Linux keeps TTL 0 on the host only if the host is a member. Otherwise it goes on the wire.
            for group in groups:
                _set_membership(sock, group, interface, True)
    return sock


class GroupListener(socket.socket):
    """Hears one group on one interface. With `senders`, it asks the network for their traffic alone."""

    def __init__(
        self, group: Address, port: int, interface: Interface, buffer: int, senders: Sequence[Address] = ()
    ) -> None:
        super().__init__(family_of(group), socket.SOCK_DGRAM)
        self.group, self.interface = group, interface
        self._senders = senders if sys.platform == "linux" else ()
        with setting_up(self):
            self.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            prepare_to_listen(self, buffer)
            if group.version == 6:
                # Linux matches an IPv6 membership by its group alone, whichever interface a datagram came by.
                bind_to_device(self, interface)
            # Bound to its group, a socket is not handed the other channels. Windows cannot bind so.
            self.bind(("", port) if sys.platform == "win32" else group_address(group, port, interface))
            self.join()

    def join(self) -> None:
        for sender in self._senders:
            request = _group_request(self.interface, self.group, sender)
            self.setsockopt(_level(self), _MCAST_JOIN_SOURCE_GROUP, request)
        if not self._senders:
            _set_membership(self, self.group, self.interface, True)

    def leave(self) -> None:
        if self._senders:
            self.setsockopt(_level(self), _MCAST_LEAVE_GROUP, _group_request(self.interface, self.group))
        else:
            _set_membership(self, self.group, self.interface, False)


def prepare_to_listen(sock: socket.socket, buffer: int) -> None:
    """Ask for a receive buffer, and for no multicast that only another socket has joined."""
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        if linux_features():
            # This passes net.core.rmem_max, which is often 208 KiB, if the process has CAP_NET_ADMIN.
            sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, buffer)
    if sys.platform == "linux":
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)


def bind_to_device(sock: socket.socket, interface: Interface) -> bool:
    """Keep a socket to one interface, and say whether the system allowed that."""
    if sys.platform == "linux":
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, interface.index)
            return True
    return False


def mark(sock: socket.socket, dscp: int) -> None:
    """The code point is the upper six bits of IPv4's TOS byte, and of IPv6's traffic class."""
    if dscp:
        sock.setsockopt(
            _level(sock), socket.IP_TOS if sock.family == socket.AF_INET else socket.IPV6_TCLASS, dscp << 2
        )


def report_full_queue(sock: socket.socket) -> None:
    """Have a send fail with ENOBUFS when the interface's queue drops it. Linux otherwise says nothing."""
    with suppress(OSError):
        sock.setsockopt(_level(sock), _IP_RECVERR if sock.family == socket.AF_INET else _IPV6_RECVERR, 1)


def route_mtu(sock: socket.socket) -> int:
    """The MTU of a connected socket's route. Raises OSError where the system will not say."""
    if sys.platform != "linux":
        raise OSError("only Linux gives a route's MTU")
    return sock.getsockopt(_level(sock), _IP_MTU if sock.family == socket.AF_INET else _IPV6_MTU)


def overflows(sock: socket.socket) -> int:
    """Datagrams that the socket has had no room for, modulo 2**32. It is 0 where the system will not say."""
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            return int(
                *_MEMINFO_DROPS.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size))
            )
    return 0


def _level(sock: socket.socket) -> int:
    return socket.IPPROTO_IP if sock.family == socket.AF_INET else socket.IPPROTO_IPV6


def _ipv4_interface(interface: Interface) -> bytes:
    """The address to send from, if there is one. On Linux the index follows, and chooses the interface."""
    if sys.platform == "linux":
        return (interface.address.packed if interface.address else bytes(4)) + struct.pack(
            "i", interface.index
        )
    if interface.address is None:
        raise OSError(0, "this system needs an IPv4 address on the interface")
    return interface.address.packed


def _set_membership(sock: socket.socket, group: Address, interface: Interface, member: bool) -> None:
    if group.version == 4:
        option = socket.IP_ADD_MEMBERSHIP if member else socket.IP_DROP_MEMBERSHIP
        where = _ipv4_interface(interface)
    else:
        option = socket.IPV6_JOIN_GROUP if member else socket.IPV6_LEAVE_GROUP
        where = struct.pack("I", interface.index)
    sock.setsockopt(_level(sock), option, group.packed + where)


def _group_request(interface: Interface, *addresses: Address) -> bytes:
    """RFC 3678's group_req or group_source_req: an index, then each address as a sockaddr_storage."""
    layouts = {4: "H2x4s120x", 6: "H6x16s104x"}
    stored = (struct.pack(layouts[each.version], family_of(each), each.packed) for each in addresses)
    return struct.pack("I0P", interface.index) + b"".join(stored)
