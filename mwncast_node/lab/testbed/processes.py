"""The process engine: one daemon a node, on loopback."""

import ctypes
import os
import random
import signal
import socket
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from subprocess import DEVNULL, Popen
from typing import IO

from mwncast_node.lab.testbed import MWNCAST
from mwncast_node.lab.testbed.engine import Engine, RunContext
from mwncast_node.lab.testbed.nodes import NodeSpec, arguments

# Other MWNCAST_ variables set flags, and MWNCAST_INTERFACE could put the nodes on a real network.
INHERITED = ("MWNCAST_BACKEND", "MWNCAST_KERNEL", "MWNCAST_PORTABLE")
_PR_SET_PDEATHSIG = 1


class ProcessEngine(Engine):
    name = "process"

    def __init__(self, context: RunContext) -> None:
        self._context = context
        self._network: list[str] = []

    def prepare(self, cleanup: ExitStack) -> None:
        # While this socket is held, the kernel gives its port to no other run.
        claim = cleanup.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        claim.bind(("127.0.0.1", 0))
        group = f"239.254.{random.SystemRandom().randrange(256)}.1"
        self._network = [f"--group={group}", f"--port={claim.getsockname()[1]}"]

    def start(self, node: NodeSpec, stdout: IO[bytes], stderr: IO[bytes]) -> Popen[bytes]:
        context = self._context
        flags = [*self._network, *context.flags(node)]
        command = arguments(node, context.tables, context.copy(node), context.paths, flags)
        return Popen(
            [*MWNCAST, *command],
            stdin=DEVNULL,
            stdout=stdout,
            stderr=stderr,
            env=daemon_environment(),
            # Ctrl-C is for the supervisor alone, which then stops the nodes in order.
            process_group=0,
            preexec_fn=_die_with_parent(),
        )

    def fetch(self, nodes: Iterable[NodeSpec]) -> None:
        """Nothing to do: local daemons write straight to `RunContext.copy`."""


def daemon_environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("MWNCAST_") or name in INHERITED
    }


def _die_with_parent() -> Callable[[], None] | None:
    """Have Linux kill the child if its parent dies, since a killed supervisor cannot clean up."""
    if sys.platform != "linux":
        return None
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def arrange() -> None:
        prctl(_PR_SET_PDEATHSIG, signal.SIGKILL.value)
        if os.getppid() != parent:
            os._exit(1)

    return arrange
