"""What a node's container runs under Compose: its daemon, when and for as long as the runner says.

compose_runner.py describes the messages.
"""

import json
import os
import select
import shutil
import socket
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import IO

from mwncast_node.errors import TransferError
from mwncast_node.lab.testbed import MWNCAST
from mwncast_node.text import printable

SHARED = Path("/data/run")
SOCKET = "socket"
MESSAGE_BYTES = 1 << 16
CONNECT_TIMEOUT = 300.0
"""Seconds that the runner and the agents wait for each other to come up."""
TICK = 0.05


def serve(label: str, command: Sequence[str], stop: threading.Event, shared: Path = SHARED) -> int:
    """Run the daemon when the runner says, and return its exit status.

    This waits for the runner to finish first, because Compose may stop everything when any container exits.
    """
    status = 0
    with _connect(shared / SOCKET, stop) as connection, suppress(ConnectionError):
        connection.send(label.encode())
        if _readable(connection, stop):
            message, files, _, _ = socket.recv_fds(connection, MESSAGE_BYTES, 2)
            if message:
                status = _run([*MWNCAST, *command, *json.loads(message)], files, connection, stop)
                connection.send(b"%d" % status)
        while _readable(connection, stop) and connection.recv(MESSAGE_BYTES):
            pass
    shutil.rmtree(shared / "copies" / label, ignore_errors=True)
    return status if status >= 0 else 128 - status


def _connect(address: Path, stop: threading.Event) -> socket.socket:
    deadline = time.monotonic() + CONNECT_TIMEOUT
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    while connection.connect_ex(str(address)):
        if stop.wait(4 * TICK) or time.monotonic() > deadline:
            connection.close()
            raise TransferError("the testbed service did not answer")
    return connection


def _readable(connection: socket.socket, stop: threading.Event) -> bool:
    while not stop.is_set():
        if select.select([connection], [], [], 4 * TICK)[0]:
            return True
    return False


def _run(
    command: Sequence[str], files: Sequence[int], connection: socket.socket, stop: threading.Event
) -> int:
    result, log = files
    with Popen(command, stdin=DEVNULL, stdout=result, stderr=PIPE) as daemon:
        copier = threading.Thread(target=_copy_log, args=(daemon.stderr, log))
        copier.start()
        try:
            while daemon.poll() is None and not stop.is_set():
                if select.select([connection], [], [], TICK)[0]:
                    if not (number := connection.recv(MESSAGE_BYTES)):
                        break
                    daemon.send_signal(int(number))
        finally:
            daemon.terminate()
            copier.join()
    os.close(result)
    return daemon.returncode


def _copy_log(lines: IO[bytes], log: int) -> None:
    """Copy the log unchanged for the runner, and as plain text for `docker compose logs`."""
    with open(log, "wb", buffering=0) as file:
        for line in lines:
            file.write(line)
            text = line.decode(errors="replace").rstrip()
            with suppress(ValueError, AttributeError):
                text = json.loads(text).get("message")
            if text:
                print(printable(text), file=sys.stderr, flush=True)
