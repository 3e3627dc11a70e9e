"""What an engine is given, and what it must do: turn a node into a daemon that the supervisor can watch."""

import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Protocol

from mwncast_node.errors import TransferError
from mwncast_node.lab.testbed.copies import Original
from mwncast_node.lab.testbed.monitor import NodeMonitor
from mwncast_node.lab.testbed.nodes import Deployment, NodeSpec
from mwncast_node.lab.testbed.outcome import AirUse


class InterruptedRunError(TransferError):
    def __init__(self) -> None:
        super().__init__("interrupted")


@dataclass(frozen=True)
class RunContext:
    """What every engine needs to know of one run. `scratch` is removed when the run ends."""

    deployment: Deployment
    original: Original
    paths: Sequence[Path]
    """What to send, as absolute paths."""
    scratch: Path
    source_flags: Sequence[str]
    listener_flags: Sequence[str]
    stop: threading.Event

    @property
    def tables(self) -> Path:
        return self.scratch / "tables"

    def copy(self, node: NodeSpec) -> Path:
        """Where the node's copy is once the engine has fetched it."""
        return self.scratch / "copies" / node.label

    def result(self, node: NodeSpec) -> Path:
        return self.scratch / f"{node.label}.json"

    def flags(self, node: NodeSpec) -> Sequence[str]:
        return self.source_flags if node.role == "source" else self.listener_flags

    def check(self) -> None:
        """Raise if the user has asked to stop."""
        if self.stop.is_set():
            raise InterruptedRunError


class DaemonHandle(Protocol):
    """A running node. `subprocess.Popen` is one."""

    def poll(self) -> int | None: ...

    def terminate(self) -> None: ...

    def kill(self) -> None: ...


class Engine(Protocol):
    name: str

    def prepare(self, cleanup: ExitStack) -> None:
        """Make what the nodes need, and leave on `cleanup` how to remove it."""

    def start(self, node: NodeSpec, stdout: IO[bytes], stderr: IO[bytes]) -> DaemonHandle: ...

    def fetch(self, nodes: Iterable[NodeSpec]) -> None:
        """Bring what each node received to `RunContext.copy`."""

    def now(self) -> float:
        """The wall time as the nodes see it."""
        return time.time()

    def air_use(self, listeners: Sequence[NodeMonitor]) -> AirUse | None:
        """Who used the air, if this engine can tell."""
        return None
