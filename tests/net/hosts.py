"""Real nodes, cameras and players in network namespaces, over either IP version."""

import ctypes
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from tests.daemons import MWNCAST, until

PATIENCE = 20
"""Seconds. Only a test that fails waits it out."""
STREAM_PORT = 5000


class Hosts(ExitStack):
    def __init__(self, lan, daemons, version):
        super().__init__()
        self.lan, self.version, self._daemons = lan, version, daemons
        self.group = self.pick("239.255.77.1", "ff15::7700")
        self.stream_group = self.pick("239.9.9.9", "ff15::99")
        self._family = self.pick(socket.AF_INET, socket.AF_INET6)
        self._level = self.pick(socket.IPPROTO_IP, socket.IPPROTO_IPV6)
        self._sent = 0

    def pick(self, ipv4, ipv6):
        return ipv4 if self.version == 4 else ipv6

    def url(self, host, options=""):
        return f"udp://{self.bracketed(host)}:{STREAM_PORT}{options}"

    def bracketed(self, host):
        return self.pick(host, f"[{host}]")

    def start(self, host, *arguments, interface="eth0", ready=True, **options):
        flags = ("--interface", interface, "--group", self.group, "--json")
        node = self._daemons.start(*arguments, *flags, program=self.lan[host].command(MWNCAST), **options)
        return node.wait_for(" is on ") if ready else node

    def source(self, *arguments, host="s", **options):
        return self.start(host, "source", *arguments, **options)

    def receiver(self, *arguments, host="r", role="receiver", name=None, out=None, **options):
        out = out or self._daemons.folder / (name or host)
        node = self.start(host, role, "--name", name or host, "--out", out, *arguments, **options)
        node.out = out
        return node

    def address(self, host):
        return self.lan.address(host, self.version)

    def give_address(self, host, address, device="eth0"):
        self.lan[host].ip(f"address add {address}/{self.pick(16, '64 nodad')} dev {device}")

    def renumber(self, host):
        self.lan[host].ip("address flush dev eth0 scope global")
        self.give_address(host, self.address(host) + "9")

    def replug(self, host, same_index=False):
        """Remove a host's eth0, and make it again."""
        inside, port = self.lan[host], self.lan.port(host)
        index = f"index {self.inside(host, socket.if_nametoindex, 'eth0')}" if same_index else ""
        inside.ip(
            "link del eth0",
            f"link add eth0 {index} up type veth peer name {port} netns {self.lan.switch.pid}",
        )
        self.give_address(host, self.address(host))
        self.lan.switch.ip(f"link set {port} up master br0")

    def second_link(self, one, other):
        """Join two hosts' eth1 by a cable, and return their addresses on it."""
        self.lan[one].ip(f"link add eth1 up type veth peer name eth1 netns {self.lan[other].pid}")
        self.lan[other].ip("link set eth1 up")
        addresses = [self.pick("10.88.0.", "fd88::") + end for end in "12"]
        for host, address in zip((one, other), addresses, strict=True):
            self.give_address(host, address, "eth1")
            until(lambda host=host: "state UP" in self.lan[host].run("ip", "link", "show", "eth1"))
        return addresses

    def inside(self, host, function, *arguments):
        """Call a function in a thread that has moved to the host. A socket made there stays there."""

        def call():
            with open(f"/proc/{self.lan[host].pid}/ns/net") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(call).result()

    def _socket(self, host):
        sock = self.enter_context(self.inside(host, socket.socket, self._family, socket.SOCK_DGRAM))
        sock.setblocking(False)
        return sock

    def camera(self, host, to, device="eth0"):
        """Returns a function that sends one datagram."""
        sock = self._socket(host)
        if device:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        return lambda data: sock.sendto(data, (to, STREAM_PORT))

    def player(self, host, group=None, device="eth0", port=STREAM_PORT):
        """Returns a function that gives all the datagrams so far."""
        sock, heard = self._socket(host), []
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        sock.bind((group or "", port))
        if group:
            index = struct.pack("i", self.inside(host, socket.if_nametoindex, device))
            request = socket.inet_pton(self._family, group) + self.pick(bytes(4), b"") + index
            sock.setsockopt(self._level, self.pick(socket.IP_ADD_MEMBERSHIP, socket.IPV6_JOIN_GROUP), request)
        return lambda: _drain(sock, heard)

    def wait_for_flow(self, send, heard):
        """Send new datagrams until 20 of them have come out."""
        fresh = set()

        def flowing():
            self._sent += 1
            fresh.add(data := b"datagram %d" % self._sent)
            send(data)
            return len(fresh.intersection(heard())) >= 20

        until(flowing, "the stream", PATIENCE)


def _drain(sock, heard):
    with suppress(BlockingIOError):
        while True:
            heard.append(sock.recv(1 << 16))
    return heard


def has_copy(node, file):
    copy = node.out / file.name
    return copy.exists() and copy.read_bytes() == file.read_bytes()
