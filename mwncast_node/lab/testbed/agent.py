"""What a node's container runs under Compose: its daemon, when and for as long as the conductor says.

conductor.py describes the messages.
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
PATIENCE = 300.0
"""Seconds that the conductor and the agents wait for each other to come up."""
TICK = 0.05


def serve(label: str, command: Sequence[str], stop: threading.Event, shared: Path = SHARED) -> int:
    """Returns the daemon's status once the conductor is done: Compose may take any exit for the end."""
    status = 0
    with _call(shared / SOCKET, stop) as line, suppress(ConnectionError):
        line.send(label.encode())
        if _readable(line, stop):
            message, files, _, _ = socket.recv_fds(line, MESSAGE_BYTES, 2)
            if message:
                status = _run([*MWNCAST, *command, *json.loads(message)], files, line, stop)
                line.send(b"%d" % status)
        while _readable(line, stop) and line.recv(MESSAGE_BYTES):
            pass
    shutil.rmtree(shared / "copies" / label, ignore_errors=True)
    return status if status >= 0 else 128 - status


def _call(address: Path, stop: threading.Event) -> socket.socket:
    deadline = time.monotonic() + PATIENCE
    line = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    while line.connect_ex(str(address)):
        if stop.wait(4 * TICK) or time.monotonic() > deadline:
            line.close()
            raise TransferError("the testbed service did not answer")
    return line


def _readable(line: socket.socket, stop: threading.Event) -> bool:
    while not stop.is_set():
        if select.select([line], [], [], 4 * TICK)[0]:
            return True
    return False


def _run(command: Sequence[str], files: Sequence[int], line: socket.socket, stop: threading.Event) -> int:
    result, log = files
    with Popen(command, stdin=DEVNULL, stdout=result, stderr=PIPE) as daemon:
        copier = threading.Thread(target=_copy_log, args=(daemon.stderr, log))
        copier.start()
        try:
            while daemon.poll() is None and not stop.is_set():
                if select.select([line], [], [], TICK)[0]:
                    if not (number := line.recv(MESSAGE_BYTES)):
                        break
                    daemon.send_signal(int(number))
        finally:
            daemon.terminate()
            copier.join()
    os.close(result)
    return daemon.returncode


def _copy_log(lines: IO[bytes], log: int) -> None:
    """As it is for the conductor, and as plain text for `docker compose logs`."""
    with open(log, "wb", buffering=0) as file:
        for line in lines:
            file.write(line)
            text = line.decode(errors="replace").rstrip()
            with suppress(ValueError, AttributeError):
                text = json.loads(text).get("message")
            if text:
                print(printable(text), file=sys.stderr, flush=True)
