"""Finding the interface that a user means, and finding it again when it has changed."""

import ipaddress
import socket
import struct
import sys
from array import array
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import ifaddr

from mwncast_node.errors import InputError
from mwncast_node.text import listing

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

ETHERNET_MTU = 1500
DOWN = "is down"
_SIOCGIFFLAGS = 0x8913
_SIOCGIFMTU = 0x8921
_SIOCGIFHWADDR = 0x8927
_SIOCETHTOOL, _ETHTOOL_GDRVINFO = 0x8946, 3
_SIOCGIWNAME = 0x8B01
_SYSFS = Path("/sys/class/net")
_IFF_UP = 0x1
_IFF_LOOPBACK = 0x8
_IFF_RUNNING = 0x40


def _ask(name: str, request: int, layout: str, pointer: int = 0) -> Any:
    """One field of Linux's `struct ifreq`, or None where the system will not say."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            answer = fcntl.ioctl(probe, request, struct.pack("16sP24x", name.encode(), pointer))
            return struct.unpack_from(layout, answer, 16)[0]
    return None


def _driver(name: str) -> bytes:
    """As `ethtool -i` gives it, or empty where the system will not say."""
    answer = array("B", struct.pack("I252x", _ETHTOOL_GDRVINFO))
    _ask(name, _SIOCETHTOOL, "B", answer.buffer_info()[0])
    return answer[4:36].tobytes().rstrip(b"\0")


@dataclass(frozen=True)
class Interface:
    """Sockets name it by its index, which outlasts its addresses but not its removal."""

    name: str
    index: int
    address: Address | None

    @cached_property
    def loopback(self) -> bool:
        flags = _ask(self.name, _SIOCGIFFLAGS, "H")
        return bool(self.address and self.address.is_loopback if flags is None else flags & _IFF_LOOPBACK)

    @property
    def wireless(self) -> bool:
        """Whether it is a radio, or a batman-adv mesh. False where the system will not say."""
        radio = _ask(self.name, _SIOCGIWNAME, "B") is not None or (_SYSFS / self.name / "phy80211").exists()
        return radio or _driver(self.name).startswith(b"B.A.T.M.A.N.")

    @property
    def mtu(self) -> int:
        """Ethernet's, where the system will not say."""
        return _ask(self.name, _SIOCGIFMTU, "i") or ETHERNET_MTU

    @property
    def hardware_address(self) -> bytes:
        """Empty for loopback and most tunnels, and where the system will not say."""
        found: bytes = _ask(self.name, _SIOCGIFHWADDR, "2x6s") or b""
        return found if any(found) else b""

    @property
    def fault(self) -> str | None:
        """Why it carries nothing now, as words to follow its name."""
        flags = _ask(self.name, _SIOCGIFFLAGS, "H")
        if flags is None or flags & _IFF_RUNNING:
            return None
        return "has no carrier" if flags & _IFF_UP else DOWN

    def __str__(self) -> str:
        return f"{self.name} ({self.address or 'no address'})"


def interfaces() -> list[Interface]:
    """One entry for each address of each interface."""
    return [each for each in _all_interfaces() if each.address]


def _all_interfaces() -> list[Interface]:
    """As `interfaces`, and one entry for each interface that has no address."""
    found = []
    for adapter in ifaddr.get_adapters(include_unconfigured=True):
        addresses: list[Address | None] = [
            ipaddress.ip_address(ip.ip if isinstance(ip.ip, str) else ip.ip[0]) for ip in adapter.ips
        ]
        found += [Interface(adapter.nice_name, adapter.index or 0, each) for each in addresses or [None]]
    return found


def _matching(wanted: str | None, known: list[Interface]) -> list[Interface]:
    if not wanted:
        return [each for each in known if each.loopback]
    if named := [each for each in known if each.name == wanted]:
        return named
    address, _, zone = wanted.partition("%")
    try:
        subnet = ipaddress.ip_network(address, strict=False)
    except ValueError:
        return []
    inside = [each for each in known if each.address and each.address in subnet]
    return [each for each in inside if zone in (each.name, str(each.index))] or inside


def _with_address(matches: list[Interface], known: list[Interface], version: int) -> Interface:
    """The first match's interface, with an address of this IP version if it has one."""
    first = matches[0]
    for each in (*matches, *known):
        if each.name == first.name and each.address and each.address.version == version:
            return each
    return Interface(first.name, first.index, None)


def find_interface(wanted: str | None, version: int, option: str = "--interface") -> Interface:
    """By name, address or subnet. The default is loopback, so that nothing leaves the host unasked."""
    known = _all_interfaces()
    matches = _matching(wanted, known)
    names = list(dict.fromkeys(each.name for each in matches))
    if not names:
        choices = dict.fromkeys(str(_with_address([each], known, version)) for each in known)
        raise InputError(
            f"no interface matches {option} {wanted!r}: this host has {listing(choices, most=12)}"
        )
    if wanted and len(names) > 1:
        raise InputError(f"{option} {wanted} matches several interfaces, {listing(names)}: name one")
    return _with_address(matches, known, version)


def follow_interface(wanted: str | None, former: Interface, version: int) -> Interface | None:
    """What has become of the interface that `wanted` once matched, or None while it is gone.

    The user's words come first. If they no longer pick one interface, it is the same device under a new name
    or address, or else a new device with the old name.
    """
    known = _all_interfaces()
    for matches in (
        _matching(wanted, known),
        [each for each in known if each.index == former.index],
        [each for each in known if each.name == former.name],
    ):
        if len({each.index for each in matches}) == 1:
            return _with_address(matches, known, version)
    return None
