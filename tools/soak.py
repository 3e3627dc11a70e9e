"""Runs a live stream for a long time on loopback, and fails unless memory and descriptors stay flat.

A source, two relays and two receivers stay throughout, on emulated lossy links. Other nodes keep joining,
and leave by turns in good order and killed outright. Every datagram that comes out is checked. Linux only.
"""

import argparse
import csv
import os
import random
import selectors
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

DATAGRAM = 1316
STEADY = {"r1": ("relay", 0.8), "r2": ("relay", 0.9), "e1": ("receiver", 0.5), "e2": ("receiver", 0.7)}
"""Each one's role, and its PRP from the source."""
TRANSIENT = [f"v{number}" for number in range(24)]
SAMPLES = 240
MAX_GROWTH = 1 << 20
"""Bytes. In twenty minutes at the default rate, a leak of ten bytes a datagram is more."""
MIN_DELIVERED = 0.99
DRAIN = 3
"""Seconds left for the last datagrams to come out."""


class Usage(NamedTuple):
    memory: float
    descriptors: float
    threads: float


def usage(pid: int) -> Usage:
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    memory = sum(int(status[kind].split()[0]) for kind in ("VmRSS", "VmSwap")) * 1024
    return Usage(memory, len(os.listdir(f"/proc/{pid}/fd")), int(status["Threads"]))


def levels(samples: Sequence[Usage]) -> tuple[Usage, Usage]:
    """Medians of the second quarter and of the last. In the first, buffers are still filling."""
    quarter = len(samples) // 4
    early, late = samples[quarter : 2 * quarter], samples[-quarter:]
    return tuple(Usage(*map(statistics.median, zip(*part, strict=True))) for part in (early, late))


def growth(samples: Sequence[Usage]) -> list[str]:
    """What did not stay flat. A change of plan may open one more channel's socket for good."""
    allowed = Usage(MAX_GROWTH, 1, 1)
    return [
        f"{name} grew from {before:,.0f} to {after:,.0f}"
        for name, before, after, most in zip(Usage._fields, *levels(samples), allowed, strict=True)
        if after - before > most
    ]


def datagram(number: int) -> bytes:
    return number.to_bytes(8) + random.Random(number).randbytes(DATAGRAM - 8)


@dataclass
class SoakNode:
    name: str
    process: subprocess.Popen[bytes]
    log: Path
    samples: list[Usage] = field(default_factory=list)
    delivered: int = 0
    wrong: int = 0
    """Datagrams that came out altered, twice or out of order."""
    latest: int = -1

    def take(self, data: bytes) -> None:
        number = int.from_bytes(data[:8])
        if number > self.latest and data == datagram(number):
            self.latest, self.delivered = number, self.delivered + 1
        else:
            self.wrong += 1


class Soak:
    def __init__(self, folder: Path, source_flags: Sequence[str], cleanup: ExitStack) -> None:
        self._folder, self._cleanup = folder, cleanup
        self._outputs = cleanup.enter_context(selectors.DefaultSelector())
        self._feed = self._socket()
        # The input's port is this run's alone, and is free on the groups.
        self._flags = [f"--port={self._feed.getsockname()[1]}", "--group=239.253.77.1", "--timeout=60"]
        self._flags.append(f"--emulate={self._write_links()}")
        self.nodes: list[SoakNode] = []
        self.sent = 0
        with self._socket() as probe:
            self._input = probe.getsockname()
        self.steady = [self._listen(name, role) for name, (role, _) in STEADY.items()]
        self.source = self._start(
            "s", "source", f"udp://127.0.0.1:{self._input[1]}", f"--expect={len(STEADY)}", *source_flags
        )
        self.transient: list[SoakNode] = []

    def run(self, seconds: float, rate: float, stay: float) -> None:
        while "sending" not in self.source.log.read_text():
            self._pass(0.1)
        started, visits = time.monotonic(), count()
        while (elapsed := time.monotonic() - started) < seconds:
            while self.sent < elapsed * rate / (8 * DATAGRAM):
                self._feed.sendto(datagram(self.sent), self._input)
                self.sent += 1
            if len(self.transient) <= 2 * elapsed / stay and elapsed + stay < seconds:
                self._rotate(next(visits))
            self._pass(0.02)
            if len(self.source.samples) <= SAMPLES * elapsed / seconds:
                for node in (self.source, *self.steady):
                    node.samples.append(usage(node.process.pid))
        self._pass(DRAIN)
        # The steady nodes must end with the stream. Others may have joined too late to hear of it.
        for node in (self.source, *self.transient):
            node.process.terminate()
        for node in self.nodes:
            try:
                node.process.wait(60)
            except subprocess.TimeoutExpired:
                sys.exit(f"{node.name} did not end: see {node.log}")

    def _rotate(self, visit: int) -> None:
        """Replace a transient node. Roles and ways of leaving have different periods, so all pairs occur."""
        if visit >= 2:
            self.transient[visit - 2].process.send_signal(signal.SIGKILL if visit % 2 else signal.SIGTERM)
        role = "relay" if visit % 3 == 0 else "receiver"
        self.transient.append(self._listen(TRANSIENT[visit % len(TRANSIENT)], role))

    def _pass(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0:
            for key, _ in self._outputs.select(left):
                key.data.take(key.fileobj.recv(65_535))
        for node in (self.source, *self.steady):
            if node.process.poll() is not None:
                sys.exit(f"{node.name} ended early, with exit {node.process.returncode}: see {node.log}")

    def _write_links(self) -> Path:
        ends = [name for name, (role, _) in STEADY.items() if role == "receiver"] + TRANSIENT
        rows = [("s", name, prp) for name, (_, prp) in STEADY.items()]
        rows += [("s", name, 0.6 + 0.1 * (at % 4)) for at, name in enumerate(TRANSIENT)]
        rows += [(relay, end, 0.85) for relay in ("r1", "r2") for end in ends]
        rows += [(name, "e1", 0.95) for name in TRANSIENT]
        path = self._folder / "links.csv"
        path.write_text("from,to,prp\n" + "".join(f"{a},{b},{prp:.2f}\n" for a, b, prp in rows))
        return path

    def _socket(self) -> socket.socket:
        sock = self._cleanup.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        sock.bind(("127.0.0.1", 0))
        return sock

    def _listen(self, name: str, role: str) -> SoakNode:
        output = self._socket()
        node = self._start(name, role, f"--out=udp://127.0.0.1:{output.getsockname()[1]}")
        self._outputs.register(output, selectors.EVENT_READ, node)
        return node

    def _start(self, name: str, *arguments: str) -> SoakNode:
        log = self._folder / f"{len(self.nodes):03}-{name}.log"
        command = [sys.executable, "-m", "mwncast_node", *arguments, f"--name={name}", *self._flags]
        # A flag's variable, such as the interface, could put this traffic on a network.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("MWNCAST_")}
        with log.open("wb") as file:
            process = self._cleanup.enter_context(subprocess.Popen(command, stderr=file, env=environment))
        self._cleanup.callback(process.kill)
        self.nodes.append(SoakNode(name, process, log))
        return self.nodes[-1]


def judge(soak: Soak) -> list[str]:
    """Prints the table, and returns the failures."""
    failures = []
    print("node  memory, MB      descriptors  threads  datagrams delivered")
    for node in (soak.source, *soak.steady):
        (early, late), share = levels(node.samples), node.delivered / soak.sent
        print(
            f"{node.name:<6}{early.memory / 1e6:>5.1f} -> {late.memory / 1e6:<7.1f}"
            f"{early.descriptors:>2.0f} -> {late.descriptors:<7.0f}"
            f"{early.threads:.0f} -> {late.threads:<4.0f}"
            + (f"{soak.sent} sent" if node is soak.source else f"{share:.3%}")
        )
        failures += [f"{node.name}: {what}" for what in growth(node.samples)]
        if node is not soak.source and share < MIN_DELIVERED:
            failures.append(f"{node.name} delivered only {share:.2%}")
    for node in soak.nodes:
        if node.wrong:
            failures.append(f"{node.name} put out {node.wrong} wrong datagrams")
        if "Traceback" in node.log.read_text():
            failures.append(f"{node.name} crashed: see {node.log}")
    served = sum(node.delivered > 0 for node in soak.transient)
    print(f"{served} of {len(soak.transient)} nodes that came and went received the stream")
    if served < len(soak.transient):
        failures.append(f"{len(soak.transient) - served} of the nodes that came and went received nothing")
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--mbit", type=float, default=2, help="the stream's rate, in Mbit/s")
    parser.add_argument("--rate", default="20M", help="the source's --rate")
    parser.add_argument("--max-delay", default="2s", help="the source's --max-delay")
    parser.add_argument("--stay", type=float, default=30, help="seconds that each passing node stays")
    parser.add_argument("--out", type=Path, help="folder for the logs and usage.csv")
    given = parser.parse_args()
    if not (given.minutes >= 0.1 and given.mbit > 0 and given.stay > 0):
        parser.error("--minutes must be 0.1 or more, and --mbit and --stay above 0")
    folder = given.out or Path(tempfile.mkdtemp(prefix="mwncast-soak-"))
    folder.mkdir(parents=True, exist_ok=True)
    print(f"logs and usage.csv go to {folder}", flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as cleanup:
        soak = Soak(folder, [f"--rate={given.rate}", f"--max-delay={given.max_delay}"], cleanup)
        soak.run(60 * given.minutes, 1e6 * given.mbit, given.stay)
    with (folder / "usage.csv").open("w", newline="") as file:
        rows = [(node.name, at, *each) for node in soak.nodes for at, each in enumerate(node.samples)]
        csv.writer(file).writerows([("node", "sample", *Usage._fields), *rows])
    sys.exit("\n".join(judge(soak)) or None)


if __name__ == "__main__":
    main()
