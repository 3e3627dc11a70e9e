"""A LAN of network namespaces on one bridge, with loss and rate caps made by the kernel."""

import json
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from mwncast_node.errors import MwncastError
from mwncast_node.lab.testbed import namespaces
from mwncast_node.lab.testbed.namespaces import INTERFACE, Namespace


class BenchError(MwncastError):
    """Something that the user can put right."""


def obstacle() -> str | None:
    """Why this machine cannot make the network, if it cannot."""
    if reason := namespaces.obstacle():
        return reason
    if missing := [program for program in ("tc", "nft") if not shutil.which(program)]:
        return f"needs {', '.join(missing)}, from iproute2 and nftables"
    try:
        with Lan(["a", "b"]) as lan:
            lan.lose("a", "b", 0.5)
            lan.cap("a", 1e6)
    except MwncastError as error:
        return f"needs network namespaces with veth, bridge, tbf and nftables: {error}"
    return None


@dataclass(frozen=True)
class Traffic:
    """What went through a queue. Bytes include the Ethernet, IP and UDP headers of every datagram."""

    bytes: int
    packets: int
    drops: int


class LanHost(Namespace):
    """A namespace, with the kernel's counters for it."""

    def udp(self) -> dict[str, int]:
        """The kernel's UDP counters for both IP versions, such as OutDatagrams and RcvbufErrors."""
        names, values = (line.split()[1:] for line in _table(self, "snmp") if line.startswith("Udp:"))
        counters = dict(zip(names, map(int, values), strict=True))
        for name, value in (line.split() for line in _table(self, "snmp6") if line.startswith("Udp6")):
            counters[name[4:]] = counters.get(name[4:], 0) + int(value)
        return counters

    def traffic(self, device: str = INTERFACE) -> Traffic:
        queue: dict[str, Any] = json.loads(self.run("tc", "-s", "-j", "qdisc", "show", "dev", device))[0]
        return Traffic(queue.get("bytes", 0), queue.get("packets", 0), queue.get("drops", 0))


def listening(host: Namespace) -> bool:
    return len(_table(host, "udp")) > 1 or len(_table(host, "udp6")) > 1


def _table(host: Namespace, name: str) -> list[str]:
    path = Path(f"/proc/{host.pid}/net/{name}")
    return path.read_text().splitlines() if path.exists() else []


class Lan:
    """Hosts by name, each with an `eth0` in 10.77.0.0/16 and, if asked, in fd77::/64.

    A batch sent with UDP_SEGMENT crosses a veth whole, and would be lost whole. `split` has it cut into
    datagrams as it leaves its host, as a real interface would.
    """

    def __init__(self, names: Sequence[str], split: bool = True, ipv6: bool = False) -> None:
        self._numbers = {name: number for number, name in enumerate(names, 1)}
        self._ipv6 = ipv6
        self.hosts: dict[str, LanHost] = {}
        with ExitStack() as self._stack:
            self.switch = self._namespace()
            self.switch.configure(_SWITCH)
            self.switch.ip("link add br0 up type bridge mcast_snooping 0")
            for name in names:
                self._plug_in(name, split)
            self._stack = self._stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __getitem__(self, name: str) -> LanHost:
        return self.hosts[name]

    def address(self, name: str, version: int = 4) -> str:
        number = self._numbers[name]
        return f"10.77.{number // 256}.{number % 256}" if version == 4 else f"fd77::{number:x}"

    def port(self, name: str) -> str:
        """The switch's end of a host's link."""
        return f"port{self._numbers[name]}"

    def lose(self, sender: str, receiver: str, loss: float) -> None:
        """Drop this share of the multicast datagrams from one host to another, each by itself."""
        chance = f"numgen random mod 10000 < {round(loss * 10_000)}" if loss < 1 else ""
        mac = self._mac(sender)
        match = f"ip saddr {self.address(sender)} ip daddr 224.0.0.0/4"
        if self._ipv6:
            match = f"ether saddr {mac} meta pkttype multicast meta l4proto udp"
        chain = "chain loss { type filter hook prerouting priority 0; }"
        script = f"table inet lan {{ {chain}; }}\nadd rule inet lan loss {match} {chance} counter drop\n"
        self[receiver].run("nft", "-f", "-", script=script)

    def lost(self, receiver: str) -> int:
        """Datagrams that `lose` has dropped at a host."""
        items = json.loads(self[receiver].run("nft", "-j", "list", "ruleset"))["nftables"]
        steps = (step for item in items for step in item.get("rule", {}).get("expr", ()))
        return sum(step["counter"]["packets"] for step in steps if "counter" in step)

    def cap(self, name: str, rate: float, queue: int = 8 << 20) -> None:
        """Limit what a host sends, in bits a second. Its sockets feel the queue."""
        _shape(self[name], INTERFACE, rate, queue)

    def narrow(self, name: str, rate: float, queue: int) -> None:
        """Limit what the switch sends to a host. A sender learns of it only from delay and loss.

        Not for the first two hosts: the bridge hands one of them the sender's own buffer, not a copy,
        and while that is queued it counts against the sender's socket.
        """
        assert self._numbers[name] > 2
        _shape(self.switch, self.port(name), rate, queue)

    def _namespace(self) -> LanHost:
        namespace = LanHost()
        self._stack.callback(namespace.close)
        return namespace

    def _mac(self, name: str) -> str:
        return "02:77:00:00:" + self._numbers[name].to_bytes(2).hex(":")

    def _plug_in(self, name: str, split: bool) -> None:
        host = self.hosts[name] = self._namespace()
        host.configure({"ipv6/conf/default/accept_dad": 0} if self._ipv6 else _NO_IPV6)
        peer = f"{INTERFACE} address {self._mac(name)} netns {host.pid}"
        self.switch.ip(f"link add {self.port(name)} up master br0 type veth peer name {peer}")
        host.ip(
            "link set lo up",
            f"address add {self.address(name)}/16 broadcast + dev {INTERFACE}",
            *([f"address add {self.address(name, 6)}/64 dev {INTERFACE} nodad"] if self._ipv6 else []),
            f"link set {INTERFACE} up" + (" gso_max_segs 1" if split else ""),
            f"route add 224.0.0.0/4 dev {INTERFACE}",
        )
        # A queue counts the headers of every datagram in a batch, and the interface only one's.
        host.run("tc", "qdisc", "add", "dev", INTERFACE, "root", "pfifo", "limit", 10_000)


_NO_IPV6 = {"ipv6/conf/default/disable_ipv6": 1}
_SWITCH = _NO_IPV6 | {"bridge/bridge-nf-call-iptables": 0, "bridge/bridge-nf-call-ip6tables": 0}


def _shape(where: LanHost, device: str, rate: float, queue: int) -> None:
    bucket = ("tbf", "rate", f"{rate:.0f}bit", "burst", "32kb", "limit", queue)
    where.run("tc", "qdisc", "replace", "dev", device, "root", *bucket)
