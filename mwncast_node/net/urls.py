"""Stream addresses, in the forms that ffmpeg and VLC take. What cannot be honoured is refused.

VLC writes udp://[SENDER[:PORT]]@[HOST]:PORT, and ffmpeg udp://HOST:PORT?OPTION=VALUE&...
"""

import ipaddress
import re
import socket
from urllib.parse import parse_qsl

from msgspec import Struct

from mwncast_node.errors import InputError
from mwncast_node.net.interfaces import Address
from mwncast_node.text import listing

_ADDRESS_LIKE = re.compile(r"[a-z][a-z0-9+.-]+://.*|(udp|rtp|tcp|srt):.*:\d+(\?.*)?|pipe:\d*", re.I | re.S)
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]/@]*))(?::(\d*))?", re.A)

_NUMBERS = {
    "ttl": (0, 255),
    "dscp": (0, 63),
    "localport": (1, 65_535),
    "pkt_size": (1, 65_535),
    "buffer_size": (1, (1 << 31) - 1),
    "timeout": (0, 1 << 62),
    "broadcast": (0, 1),
    "reuse": (0, 1),
    "connect": (0, 1),
}
_SYNONYMS = {"local_port": "localport", "reuse_socket": "reuse"}
_WITHOUT_EFFECT = {"fifo_size", "overrun_nonfatal"}
"""They tune a queue inside ffmpeg. A source has its own, and always outlives an overflow."""
_OPTIONS = {*_NUMBERS, "localaddr", "sources", "block"}


def is_stream(place: object) -> bool:
    """Whether this is a stream rather than a path. Raises InputError for another protocol's address."""
    if not isinstance(place, str):
        return False
    if place == "-" or place.lower().startswith("udp://"):
        return True
    if _ADDRESS_LIKE.fullmatch(place):
        raise InputError(
            f"{place} is not a kind of address that mwncast takes",
            advice="give udp://HOST:PORT, which carries RTP too, or - for a pipe. Put ./ before a path",
        )
    return False


class UdpUrl(Struct, frozen=True):
    text: str
    address: Address
    zone: str
    """The interface after an IPv6 address's %, if any."""
    port: int
    local_address: str | None
    senders: tuple[Address, ...]
    """If there are any, only their datagrams are taken."""
    sender_port: int | None
    blocked: tuple[Address, ...]
    numbers: dict[str, int]
    """The options that are numbers or switches, by ffmpeg's names."""


def parse_url(text: str, *, output: bool) -> UdpUrl:
    try:
        return _parse(text, output)
    except (ValueError, OSError) as error:
        raise InputError(f"{text} is not a usable udp://HOST:PORT: {error}") from None


def _parse(text: str, output: bool) -> UdpUrl:
    place, _, query = text[len("udp://") :].partition("?")
    before, _, after = place.removesuffix("/").rpartition("@")
    (sender, sender_port), (host, port) = _split(before), _split(after)
    if not port:
        raise ValueError("it has no port")
    if output and before:
        raise ValueError("a sender before the @ goes only with an input")
    options = _options(query)
    numbers = {name: _number(name, value) for name, value in options.items() if name in _NUMBERS}
    if numbers.get("connect") and not output:
        raise ValueError("connect is not supported on an input: write udp://SENDER@HOST:PORT")

    senders = [each for each in (sender, *options.get("sources", "").split(",")) if each]
    local = options.get("localaddr") or None
    # With no host, the other addresses say which IP version is meant.
    ipv6 = any(":" in each for each in (*senders, local or ""))
    anywhere = ("::1" if ipv6 else "127.0.0.1") if output else ("::" if ipv6 else "0.0.0.0")
    host, _, zone = host.partition("%")
    address = _resolve(host or anywhere)[0]
    blocked = [each for each in options.get("block", "").split(",") if each]
    return UdpUrl(
        text,
        address,
        # A URL should escape the %, and people seldom do.
        zone.removeprefix("25") or zone,
        port,
        local,
        _hosts(senders, address.version),
        sender_port,
        _hosts(blocked, address.version),
        numbers,
    )


def _split(text: str) -> tuple[str, int | None]:
    if not (match := _HOST_AND_PORT.fullmatch(text)):
        raise ValueError(f"{text!r} is not a host and a port (an IPv6 address goes in brackets)")
    port = int(match[3]) if match[3] else None
    if port and port > 65_535:
        raise ValueError(f"port {port} is out of range")
    return match[1] or match[2], port


def _options(query: str) -> dict[str, str]:
    options = {_SYNONYMS.get(name, name): value for name, value in parse_qsl(query, keep_blank_values=True)}
    if unknown := options.keys() - _OPTIONS - _WITHOUT_EFFECT:
        known = listing(sorted(_OPTIONS), most=len(_OPTIONS))
        raise ValueError(f"{listing(sorted(unknown))} cannot be honoured; the options are {known}")
    return options


def _number(name: str, value: str) -> int:
    low, high = _NUMBERS[name]
    if high == 1:
        value = {"": "1", "true": "1", "false": "0"}.get(value, value)
    if not (value.isdecimal() and low <= int(value) <= high):
        raise ValueError(f"{name} must be from {low} to {high}, not {value!r}")
    return int(value)


def _resolve(host: str) -> list[Address]:
    """IPv4 first."""
    found = socket.getaddrinfo(host.strip("[]").partition("%")[0], None, type=socket.SOCK_DGRAM)
    return sorted((ipaddress.ip_address(each[4][0]) for each in found), key=lambda each: each.version)


def _hosts(names: list[str], version: int) -> tuple[Address, ...]:
    hosts = []
    for name in names:
        found = [each for each in _resolve(name) if each.version == version]
        if not found or found[0].is_multicast or found[0].is_unspecified:
            raise ValueError(f"the sender {name} is not an IPv{version} host")
        hosts += found
    return tuple(dict.fromkeys(hosts))
