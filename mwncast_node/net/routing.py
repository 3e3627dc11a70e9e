"""What Linux's tables say about where packets go, and which are dropped. Elsewhere they say nothing."""

import ipaddress
import sys
from collections.abc import Iterator
from pathlib import Path

from mwncast_node.net.interfaces import Address, Interface

_RTF_REJECT = 0x200
_LEAST_EVIDENCE = 3
"""Fewer dropped packets than this are strays: a source announces several times a second."""


def _table(path: str) -> list[list[str]]:
    try:
        return [line.split() for line in Path(path).read_text(errors="surrogateescape").splitlines()]
    except OSError:
        return []


def _net_table(name: str) -> list[list[str]]:
    return _table(f"/proc/thread-self/net/{name}")


def _ipv4(word: str) -> int:
    return int.from_bytes(int(word, 16).to_bytes(4, sys.byteorder))


def _routes(version: int) -> Iterator[tuple[int, int, int, str]]:
    """Each is a prefix, its length, a metric and an interface's name."""
    if version == 4:
        for name, prefix, _, flags, _, _, metric, mask, *_ in _net_table("route")[1:]:
            if not int(flags, 16) & _RTF_REJECT and name != "*":
                yield _ipv4(prefix), _ipv4(mask).bit_count(), int(metric), name
    else:
        for prefix, length, _, _, _, metric, _, _, flags, name in _net_table("ipv6_route"):
            if not int(flags, 16) & _RTF_REJECT:
                yield int(prefix, 16), int(length, 16), int(metric, 16), name


def routed_interface(group: Address) -> str | None:
    """The interface of a route that was made for multicast.

    A default route was not, and nor was the one for ff00::/8 that every IPv6 interface is given.
    """
    shortest = 4 if group.version == 4 else 9
    matches = [
        (-length, metric, name)
        for prefix, length, metric, name in _routes(group.version)
        if length >= shortest and (int(group) ^ prefix) >> (group.max_prefixlen - length) == 0
    ]
    return min(matches)[2] if matches else None


def member_sockets(group: Address, interface: Interface) -> int:
    """How many of this host's sockets have joined the group there."""
    if group.version == 6:
        wanted = str(interface.index), group.packed.hex()
        return sum(int(row[3]) for row in _net_table("igmp6") if (row[0], row[2]) == wanted)
    index = None
    for row in _net_table("igmp")[1:]:
        # A row for an interface, which ends in its IGMP version, is followed by one for each of its groups.
        if row[-1].startswith("V"):
            index = int(row[0])
        elif index == interface.index and ipaddress.IPv4Address(_ipv4(row[0])) == group:
            return int(row[1])
    return 0


class ReversePathFilter:
    """Evidence that `rp_filter` is why an IPv4 node hears nothing. Make one, listen a while, then ask it."""

    def __init__(self, interface: Interface) -> None:
        self._device = interface.name.partition(":")[0]
        self._before = self._dropped()

    def evidence(self) -> tuple[str, str] | None:
        """The problem and advice, if the filter is on here and has dropped packets since this was made."""
        dropped = self._dropped() - self._before
        # The filter is off only if both settings are 0.
        on = [name for name in ("all", self._device) if self._setting(name)]
        if dropped < _LEAST_EVIDENCE or not on:
            return None
        settings = " ".join(f"net.ipv4.conf.{name.replace('.', '/')}.rp_filter=0" for name in on)
        return (
            f"rp_filter is on for {self._device}, and has dropped {dropped} packets at this host meanwhile",
            f"add a route to the sender's subnet through {self._device}, or as root: sysctl -w {settings}",
        )

    @staticmethod
    def _setting(name: str) -> bool:
        return _table(f"/proc/sys/net/ipv4/conf/{name}/rp_filter") not in ([], [["0"]])

    @staticmethod
    def _dropped() -> int:
        rows = [row for row in _net_table("netstat") if row[0] == "TcpExt:"]
        return int(dict(zip(*rows, strict=True)).get("IPReversePathFilter", 0)) if rows else 0
