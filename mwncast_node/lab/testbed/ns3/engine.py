"""The ns3 engine: one daemon a node, each in a namespace with a simulated radio."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from subprocess import DEVNULL, Popen
from typing import IO

from mwncast_node.emulation.phy import Air
from mwncast_node.lab.testbed import MWNCAST
from mwncast_node.lab.testbed.engine import Engine, RunContext
from mwncast_node.lab.testbed.monitor import NodeMonitor
from mwncast_node.lab.testbed.namespaces import INTERFACE
from mwncast_node.lab.testbed.nodes import NodeSpec, arguments
from mwncast_node.lab.testbed.ns3.channel import Channel
from mwncast_node.lab.testbed.outcome import AirUse
from mwncast_node.lab.testbed.processes import daemon_environment


class Ns3Engine(Engine):
    name = "ns3"

    def __init__(self, context: RunContext, air: Air, seed: int) -> None:
        self._context = context
        self._air = air
        self._seed = seed

    def prepare(self, cleanup: ExitStack) -> None:
        try:
            self._channel = Channel(self._context.deployment.topology, self._air, self._seed, cleanup)
        finally:
            # Ctrl-C also ends the compiler, and that is no failure to compile.
            self._context.check()

    def start(self, node: NodeSpec, stdout: IO[bytes], stderr: IO[bytes]) -> Popen[bytes]:
        context, channel = self._context, self._channel
        flags = [f"--interface={INTERFACE}", *context.flags(node)]
        command = arguments(node, context.tables, context.copy(node), context.paths, flags, emulate=False)
        return Popen(
            channel.hosts[node.name].command(channel.on_clock([*MWNCAST, *command])),
            stdin=DEVNULL,
            stdout=stdout,
            stderr=stderr,
            env=daemon_environment(),
            process_group=0,
        )

    def fetch(self, nodes: Iterable[NodeSpec]) -> None:
        """Nothing to do: the namespaces share this host's files."""

    def now(self) -> float:
        return self._channel.now()

    def air_use(self, listeners: Sequence[NodeMonitor]) -> AirUse | None:
        start, now = self._channel.first_frame, self.now()
        if start is None:
            return None
        end = max(monitor.times.get("received", now) for monitor in listeners)
        return AirUse.between(self._channel.air_time(), start, end)
