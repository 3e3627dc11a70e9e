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
from mwncast_node.lab.testbed.engine import Stage
from mwncast_node.lab.testbed.nodes import Node, arguments

# Any other MWNCAST_ variable is a flag's, and one meant for a real network would send a node onto it.
INHERITED = ("MWNCAST_BACKEND", "MWNCAST_KERNEL", "MWNCAST_PORTABLE")
_PR_SET_PDEATHSIG = 1


class ProcessEngine:
    name = "process"

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._network: list[str] = []
        self._environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("MWNCAST_") or name in INHERITED
        }

    def prepare(self, cleanup: ExitStack) -> None:
        # While this socket is held, the kernel gives its port to no other run.
        claim = cleanup.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        claim.bind(("127.0.0.1", 0))
        group = f"239.254.{random.SystemRandom().randrange(256)}.1"
        self._network = [f"--group={group}", f"--port={claim.getsockname()[1]}"]

    def start(self, node: Node, stdout: IO[bytes], stderr: IO[bytes]) -> Popen[bytes]:
        stage = self._stage
        flags = [*self._network, *stage.flags(node)]
        command = arguments(node, stage.tables, stage.copy(node), stage.paths, flags)
        return Popen(
            [*MWNCAST, *command],
            stdin=DEVNULL,
            stdout=stdout,
            stderr=stderr,
            env=self._environment,
            # Ctrl-C is for the supervisor alone, which then stops the nodes in order.
            process_group=0,
            preexec_fn=_dying_with_parent(),
        )

    def fetch(self, nodes: Iterable[Node]) -> None:
        """They wrote there themselves."""


def _dying_with_parent() -> Callable[[], None] | None:
    """A supervisor that is killed outright cannot clean up, so Linux is asked to."""
    if sys.platform != "linux":
        return None
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def arrange() -> None:
        prctl(_PR_SET_PDEATHSIG, signal.SIGKILL.value)
        if os.getppid() != parent:
            os._exit(1)

    return arrange
