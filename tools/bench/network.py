"""A LAN of network namespaces on one bridge, with loss and rate caps made by the kernel.

The namespaces have no names. Each lives as long as a process that the kernel kills when this one dies, so
two runs cannot collide, and nothing is left behind however a run ends. None has a way out to the host.
"""

import json
import os
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

INTERFACE = "eth0"
PROGRAMS = ("ip", "tc", "nft", "unshare", "nsenter", "setpriv")
_DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL")


class BenchError(Exception):
    """Something that the user can put right."""


def obstacle() -> str | None:
    """Why this machine cannot make the network, if it cannot."""
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"needs {', '.join(missing)}, from iproute2, nftables and util-linux"
    if os.geteuid() != 0:
        return "needs root, to make network namespaces"
    try:
        with Lan(["a", "b"]) as lan:
            lan.lose("a", "b", 0.5)
            lan.cap("a", 1e6)
    except BenchError as error:
        return f"needs network namespaces with veth, bridge, tbf and nftables: {error}"
    return None


@dataclass(frozen=True)
class Traffic:
    """What went through a queue. Bytes include the Ethernet, IP and UDP headers of every datagram."""

    bytes: int
    packets: int
    drops: int


class Namespace:
    def __init__(self) -> None:
        self._holder = subprocess.Popen(
            [*_DIE_WITH_PARENT, "unshare", "--net", "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        self.pid = self._holder.pid
        # Until the holder prints its line it may not have unshared, and its pid names the host's network.
        assert self._holder.stdout
        if not self._holder.stdout.readline():
            raise BenchError(self._holder.communicate()[1].decode().strip())

    def close(self) -> None:
        self._holder.communicate()

    def command(self, arguments: Iterable[object]) -> list[str]:
        """A command line that runs in here. The wrappers exec, so the pid is the program's own."""
        return [*_DIE_WITH_PARENT, "nsenter", f"--net=/proc/{self.pid}/ns/net", *map(str, arguments)]

    def run(self, *arguments: object, script: str = "") -> str:
        done = subprocess.run(
            self.command(arguments), input=script, capture_output=True, text=True, timeout=60
        )
        if done.returncode:
            raise BenchError(f"{' '.join(map(str, arguments))}: {done.stderr.strip()}")
        return done.stdout

    def ip(self, *lines: str) -> None:
        self.run("ip", "-batch", "-", script="\n".join(lines))

    def udp(self) -> dict[str, int]:
        """The kernel's UDP counters for both IP versions, such as OutDatagrams and RcvbufErrors."""
        names, values = (line.split()[1:] for line in self._table("snmp") if line.startswith("Udp:"))
        counters = dict(zip(names, map(int, values), strict=True))
        for name, value in (line.split() for line in self._table("snmp6") if line.startswith("Udp6")):
            counters[name[4:]] = counters.get(name[4:], 0) + int(value)
        return counters

    def listening(self) -> bool:
        return len(self._table("udp")) > 1 or len(self._table("udp6")) > 1

    def traffic(self, device: str = INTERFACE) -> Traffic:
        queue: dict[str, Any] = json.loads(self.run("tc", "-s", "-j", "qdisc", "show", "dev", device))[0]
        return Traffic(queue.get("bytes", 0), queue.get("packets", 0), queue.get("drops", 0))

    def _table(self, name: str) -> list[str]:
        path = Path(f"/proc/{self.pid}/net/{name}")
        return path.read_text().splitlines() if path.exists() else []


class Lan:
    """Hosts by name, each with an `eth0` in 10.77.0.0/16 and, if asked, in fd77::/64.

    A batch sent with UDP_SEGMENT crosses a veth whole, and would be lost whole. `split` has it cut into
    datagrams as it leaves its host, as a real interface would.
    """

    def __init__(self, names: Sequence[str], split: bool = True, ipv6: bool = False) -> None:
        self._numbers = {name: number for number, name in enumerate(names, 1)}
        self._ipv6 = ipv6
        self.hosts: dict[str, Namespace] = {}
        with ExitStack() as self._stack:
            self.switch = self._namespace()
            self.switch.run("sh", "-c", _settings(_SWITCH))
            self.switch.ip("link add br0 up type bridge mcast_snooping 0")
            for name in names:
                self._plug_in(name, split)
            self._stack = self._stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __getitem__(self, name: str) -> Namespace:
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

    def _namespace(self) -> Namespace:
        namespace = Namespace()
        self._stack.callback(namespace.close)
        return namespace

    def _mac(self, name: str) -> str:
        return "02:77:00:00:" + self._numbers[name].to_bytes(2).hex(":")

    def _plug_in(self, name: str, split: bool) -> None:
        host = self.hosts[name] = self._namespace()
        host.run("sh", "-c", _settings({"ipv6/conf/default/accept_dad": 0} if self._ipv6 else _NO_IPV6))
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


def _settings(values: dict[str, int]) -> str:
    """A script that sets those of a namespace's own network settings that this kernel has."""
    paths = {f"/proc/sys/net/{name}": value for name, value in values.items()}
    return "; ".join(f"if [ -w {path} ]; then echo {value} > {path}; fi" for path, value in paths.items())


def _shape(where: Namespace, device: str, rate: float, queue: int) -> None:
    bucket = ("tbf", "rate", f"{rate:.0f}bit", "burst", "32kb", "limit", queue)
    where.run("tc", "qdisc", "replace", "dev", device, "root", *bucket)
