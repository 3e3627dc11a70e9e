"""The engine inside a Compose project, where the containers exist already and only their daemons are started.

Each node's container runs an agent (agent.py), which connects to a Unix socket in the volume that all share.
Messages are JSON, one to a datagram: the agent's label, then more arguments with the daemon's two output
files, then any signals, and last the daemon's exit status. When either side hangs up, the other ends.
"""

import json
import os
import shutil
import signal
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Self

from mwncast_node.content.manifest import STATE_FOLDER, Type
from mwncast_node.errors import InputError, TransferError
from mwncast_node.lab.testbed.agent import CONNECT_TIMEOUT, MESSAGE_BYTES, SHARED, SOCKET
from mwncast_node.lab.testbed.copies import write_sample
from mwncast_node.lab.testbed.engine import Engine, RunContext
from mwncast_node.lab.testbed.nodes import NodeSpec
from mwncast_node.text import listing

TABLES = SHARED / "tables"
COPIES = SHARED / "copies"
PROJECT = Path("/project")
OUT = Path("/out")
SEND = Path("/send")


def drop_privileges() -> None:
    """As root, clear an earlier run's files and take over the output folder.

    Then switch to the project's owner.
    """
    if not (PROJECT.is_dir() and OUT.is_dir() and SHARED.parent.is_dir() and os.getuid() == 0):
        raise InputError("this command is for the file that `mwncast testbed compose` writes")
    owner, out = PROJECT.stat(), OUT.stat()
    shutil.rmtree(SHARED, ignore_errors=True)
    SHARED.mkdir()
    os.chown(SHARED, owner.st_uid, owner.st_gid)
    if out.st_uid == 0 and not out.st_mode & 0o022 and not any(OUT.iterdir()):
        # Some shared file systems refuse, and those let anyone write.
        with suppress(OSError):
            os.chown(OUT, owner.st_uid, owner.st_gid)
    os.setgroups([])
    os.setgid(owner.st_gid)
    os.setuid(owner.st_uid)


def what_to_send(wanted: str, folder: Path) -> Path:
    """The path to send. The user's file is mounted under a fixed name, so a symlink restores its own."""
    if not wanted:
        return write_sample(folder)
    name = Path(wanted).name
    link = folder / (name if name not in ("", "..") else "folder")
    link.symlink_to(SEND)
    return link


class RemoteDaemon:
    """A daemon in another container."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def poll(self) -> int | None:
        try:
            status = self._connection.recv(MESSAGE_BYTES, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return None
        except OSError:
            status = b""
        return int(status) if status else -signal.SIGKILL

    def terminate(self) -> None:
        self._signal(signal.SIGTERM)

    def kill(self) -> None:
        self._signal(signal.SIGKILL)

    def _signal(self, number: int) -> None:
        with suppress(OSError):
            self._connection.send(b"%d" % number)


class AgentServer:
    """Accepts a connection from each agent.

    Agents connect before the run's input is checked, so that they also exit when it is refused.
    """

    def __init__(self, shared: Path = SHARED) -> None:
        self.shared = shared
        self.connections: dict[str, socket.socket] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        # The connections stay open until this process ends. If the agents exited first, Compose could
        # stop this container before it had returned its status.
        for connection in self.connections.values():
            connection.detach()

    def await_agents(self, nodes: Iterable[NodeSpec], stop: threading.Event) -> None:
        wanted, deadline = {node.label for node in nodes}, time.monotonic() + CONNECT_TIMEOUT
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as server:
            server.bind(str(self.shared / SOCKET))
            (self.shared / SOCKET).chmod(0o666)
            server.listen(len(wanted))
            server.settimeout(0.2)
            while missing := wanted - self.connections.keys():
                if stop.is_set() or time.monotonic() > deadline:
                    raise TransferError(f"no container started for {listing(sorted(missing))}")
                with suppress(TimeoutError):
                    connection, _ = server.accept()
                    self.connections[connection.recv(MESSAGE_BYTES).decode()] = connection


class ComposeEngine(Engine):
    name = "compose"

    def __init__(self, context: RunContext, agent_server: AgentServer) -> None:
        self._context = context
        self._shared = agent_server.shared
        self._connections = agent_server.connections

    def prepare(self, cleanup: ExitStack) -> None:
        context, send = self._context, self._shared / "send"
        shutil.copytree(context.tables, self._shared / TABLES.name)
        (self._shared / COPIES.name).mkdir()
        (self._shared / COPIES.name).chmod(0o777)
        # A copy, because the source's user may not be allowed to read the original.
        send.mkdir()
        cleanup.callback(shutil.rmtree, send, ignore_errors=True)
        for entry in context.original.entries:
            context.check()
            path = send / (name := os.fsdecode(entry.path))
            if entry.type is Type.FOLDER:
                path.mkdir()
            else:
                shutil.copyfile(context.original.origins[name], path)
                path.chmod(0o644 if entry.type is Type.FILE else 0o755)
                os.utime(path, ns=(entry.mtime_ns, entry.mtime_ns))

    def start(self, node: NodeSpec, stdout: IO[bytes], stderr: IO[bytes]) -> RemoteDaemon:
        names = self._context.original.names if node.role == "source" else []
        message = json.dumps([str(self._shared / "send" / name) for name in names]).encode()
        connection = self._connections[node.label]
        # If the container is gone, the first poll says so.
        with suppress(OSError):
            socket.send_fds(connection, [message], [stdout.fileno(), stderr.fileno()])
        return RemoteDaemon(connection)

    def fetch(self, nodes: Iterable[NodeSpec]) -> None:
        for node in nodes:
            if (copy := self._shared / COPIES.name / node.label).is_dir():
                unfinished = shutil.ignore_patterns(STATE_FOLDER)
                shutil.copytree(copy, self._context.copy(node), symlinks=True, ignore=unfinished)
