"""Finding the interface that a user means."""

import ipaddress
import socket
import struct
import sys
from contextlib import suppress
from dataclasses import dataclass

import ifaddr

from mwncast_node.errors import InputError
from mwncast_node.text import listing

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

ETHERNET_MTU = 1500
_SIOCGIFMTU = 0x8921


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    address: Address

    @property
    def loopback(self) -> bool:
        return self.address.is_loopback

    @property
    def mtu(self) -> int:
        """Ethernet's, where the system will not say."""
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                answer = fcntl.ioctl(probe, _SIOCGIFMTU, struct.pack("16s24x", self.name.encode()))
                return int(struct.unpack_from("16xi", answer)[0])
        return ETHERNET_MTU

    def __str__(self) -> str:
        return f"{self.name} ({self.address})"


def interfaces() -> list[Interface]:
    """One entry for each address of each interface."""
    return [
        Interface(
            adapter.nice_name,
            adapter.index or 0,
            ipaddress.ip_address(ip.ip if isinstance(ip.ip, str) else ip.ip[0]),
        )
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
    ]


def find_interface(wanted: str | None, version: int) -> Interface:
    """By name, address or subnet. The default is loopback, so that nothing leaves the host unasked."""
    known = interfaces()
    matches = [each for each in known if (each.name == wanted if wanted else each.loopback)]
    if wanted and not matches:
        with suppress(ValueError):
            subnet = ipaddress.ip_network(wanted.partition("%")[0], strict=False)
            matches = [each for each in known if each.address in subnet]
    names = list(dict.fromkeys(each.name for each in matches))
    if not names:
        choices = listing((str(each) for each in known if each.address.version == version), most=12)
        raise InputError(
            f"no interface with an address matches --interface {wanted!r}: this host has {choices}"
        )
    if wanted and len(names) > 1:
        raise InputError(f"--interface {wanted} matches several interfaces, {listing(names)}: name one")
    for each in (*matches, *known):
        if each.name == names[0] and each.address.version == version:
            return each
    raise InputError(f"interface {names[0]} has no IPv{version} address, which an IPv{version} --group needs")
