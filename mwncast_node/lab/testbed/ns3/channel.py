"""A running simulator with a namespace for each node, and the record of its air."""

import os
import signal
import struct
import subprocess
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import IO

from mwncast_node.emulation.airtime import OTHER, SYMBOL, AirTime, kind_of
from mwncast_node.emulation.links import Link
from mwncast_node.emulation.medium import HOST_JITTER, linked_pairs
from mwncast_node.emulation.phy import MAC_OVERHEAD, REFERENCE_PACKET, Air
from mwncast_node.errors import InputError, TransferError
from mwncast_node.lab.testbed import namespaces
from mwncast_node.lab.testbed.namespaces import DIE_WITH_PARENT, INTERFACE, Namespace
from mwncast_node.lab.testbed.ns3 import build
from mwncast_node.planning.model import Topology

_RECORD = struct.Struct("=ddIII4x")
"""As in live.cc: time, air time, event, station, and the size of the frame that follows."""
_READY, _SENT, _DROPPED = range(3)
_CLOCK = struct.Struct("=qq")
"""The start of clock.h's page."""
_IP_AT = 32
"""Where the IP packet starts in an 802.11 data frame."""
_TAP_QUEUE = 32_767
"""Frames: the most that newer kernels allow. A burst is to overflow the radio's queue, never the tap's."""


def obstacle() -> str | None:
    """Why this machine cannot run the simulator, if it cannot."""
    if lacking := build.missing():
        return f"needs {lacking}: {build.INSTALL}"
    return namespaces.obstacle() or (None if os.path.exists("/dev/net/tun") else "needs /dev/net/tun")


def describe(topology: Topology, air: Air, seed: int) -> str:
    """The cell, as cell.h reads it. Stations are numbered from the source on."""
    numbers = {name: number for number, name in enumerate((topology.source, *topology.receivers))}
    changes = []
    for sender, receiver in linked_pairs(topology):
        link = Link(topology, sender, receiver, seed)
        for at, prp in zip(link.starts, link.prps, strict=True):
            changes.append(f"{numbers[sender]} {numbers[receiver]} {max(at, 0)} {prp}")
    head = f"{air.phy} {air.fading:d} {seed} {REFERENCE_PACKET + MAC_OVERHEAD} {len(numbers)} {len(changes)}"
    return "\n".join([head, *changes, ""])


class Channel:
    """Leaves on `cleanup` how to take it all down. `classify` names the kind of each UDP payload.

    Times are the wall time that the nodes see.
    """

    def __init__(
        self,
        topology: Topology,
        air: Air,
        seed: int,
        cleanup: ExitStack,
        classify: Callable[[bytes], str] = kind_of,
    ) -> None:
        if topology.conditions.burst > 1:
            raise InputError("the ns3 engine has no burst losses: take `burst` out of the topology")
        if reason := obstacle():
            raise InputError(f"the ns3 engine {reason}")
        program = build.ns3_program()
        self._names = (topology.source, *topology.receivers)
        self._classify = classify
        self._counting = threading.Lock()
        self._air_time = AirTime()
        self.first_frame: float | None = None
        """When the source's first datagram went on the air."""
        # LD_PRELOAD cannot hold a path with a space or a colon, and these have neither.
        self._library = _path_of(cleanup.enter_context(build.clock_library().open("rb")))
        self._clock = cleanup.enter_context(os.fdopen(os.memfd_create("clock"), "rb"))
        self._errors = cleanup.enter_context(os.fdopen(os.memfd_create("errors"), "r+b"))
        self.hosts = {name: cleanup.enter_context(Namespace()) for name in self._names}
        self._simulator = subprocess.Popen(
            [*DIE_WITH_PARENT, program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            process_group=0,
        )
        self._reader = threading.Thread(target=self._count, daemon=True)
        cleanup.callback(self._stop)
        conditions = topology.conditions
        settings = [conditions.delay, conditions.jitter, HOST_JITTER, _path_of(self._clock), INTERFACE]
        settings += [host.path for host in self.hosts.values()]
        assert self._simulator.stdin and self._simulator.stdout
        with self._simulator.stdin as commands:
            commands.write((describe(topology, air, seed) + " ".join(map(str, settings))).encode())
        if not self._simulator.stdout.read(_RECORD.size):
            raise self._failure()
        self._reader.start()
        for number, host in enumerate(self.hosts.values(), 1):
            _configure(host, number, len(self.hosts))

    def on_clock(self, arguments: Iterable[object]) -> list[str]:
        """A command line that runs on the simulator's clock."""
        settings = [f"LD_PRELOAD={self._library}", f"SIMULATOR_CLOCK={_path_of(self._clock)}"]
        return ["env", *settings, *map(str, arguments)]

    def now(self) -> float:
        if self._simulator.poll() is not None:
            raise self._failure()
        return sum(self._read_clock())

    def air_time(self) -> AirTime:
        """All that has been sent so far."""
        with self._counting:
            return self._air_time.copy()

    def _read_clock(self) -> tuple[float, float]:
        elapsed, origin = _CLOCK.unpack(os.pread(self._clock.fileno(), _CLOCK.size, 0))
        return elapsed / 1e9, origin / 1e9

    def _count(self) -> None:
        records, origin, started = self._simulator.stdout, self._read_clock()[1], False
        assert records
        while len(head := records.read(_RECORD.size)) == _RECORD.size:
            time, seconds, event, station, size = _RECORD.unpack(head)
            payload = _udp_payload(records.read(size))
            kind = self._classify(payload) if payload else OTHER
            with self._counting:
                if event == _DROPPED:
                    self._air_time.dropped[self._names[station]] += 1
                else:
                    self._air_time.add(origin + time, self._names[station], kind, seconds)
            if payload and station == 0 and self.first_frame is None:
                self.first_frame = origin + time
            if kind == SYMBOL and not started:
                started = True
                self._simulator.send_signal(signal.SIGUSR1)

    def _failure(self) -> TransferError:
        status = self._simulator.wait()
        self._errors.seek(0)
        said = self._errors.read().decode(errors="replace").strip().partition("\n")[0]
        return TransferError(f"the ns-3 simulator ended with status {status}: {said or 'no message'}")

    def _stop(self) -> None:
        with self._simulator:
            self._simulator.kill()
            if self._reader.is_alive():
                self._reader.join()


def _path_of(file: IO[bytes]) -> str:
    return f"/proc/{os.getpid()}/fd/{file.fileno()}"


def _configure(host: Namespace, number: int, count: int) -> None:
    """ns-3 numbers its MAC addresses from 1. Neighbours are known beforehand, so no ARP takes air."""

    def mac(station: int) -> str:
        return station.to_bytes(6).hex(":")

    def address(station: int) -> str:
        return f"10.77.{station // 256}.{station % 256}"

    host.configure({f"ipv6/conf/{INTERFACE}/disable_ipv6": 1})
    host.ip(
        "link set lo up",
        f"link set {INTERFACE} address {mac(number)} txqueuelen {_TAP_QUEUE} up",
        f"address add {address(number)}/16 broadcast + dev {INTERFACE}",
        f"route add 224.0.0.0/4 dev {INTERFACE}",
        *(
            f"neighbour add {address(other)} lladdr {mac(other)} dev {INTERFACE}"
            for other in range(1, count + 1)
            if other != number
        ),
    )


def _udp_payload(frame: bytes) -> bytes | None:
    """None for anything else, such as an acknowledgement or IGMP."""
    packet = frame[_IP_AT:]
    if frame[_IP_AT - 2 : _IP_AT] != b"\x08\x00" or len(packet) < 28 or packet[9] != 17:
        return None
    return packet[4 * (packet[0] & 0x0F) + 8 : int.from_bytes(packet[2:4])]
