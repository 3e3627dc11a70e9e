"""A program running in a namespace, with the CPU time and memory that it uses."""

import os
import resource
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from mwncast_node.lab.testbed.namespaces import Namespace

_TICK = os.sysconf("SC_CLK_TCK")


class Process:
    """Its output goes to `log`."""

    def __init__(
        self, where: Namespace, arguments: Iterable[object], log: Path, extra: Mapping[str, str] | None = None
    ) -> None:
        command = where.command(arguments)
        self.log = log
        self.code: int | None = None
        self.peak = 0
        """The most bytes that it has held in memory, as of the last `sample`."""
        self._cpu = 0.0
        settings = {name: value for name, value in os.environ.items() if not name.startswith("MWNCAST_")}
        with log.open("ab") as output:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=settings | dict(extra or {}),
            )

    def running(self) -> bool:
        if self.code is None:
            pid, status, usage = os.wait4(self._child.pid, os.WNOHANG)
            if pid:
                self.code = self._child.returncode = os.waitstatus_to_exitcode(status)
                self._cpu = usage.ru_utime + usage.ru_stime
                # A child's figure starts from its parent's, so only a larger one is its own.
                if usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:
                    self.peak = max(self.peak, usage.ru_maxrss * 1024)
        return self.code is None

    def cpu(self) -> float:
        """Seconds so far, the kernel's included."""
        if self.running():
            fields = Path(f"/proc/{self._child.pid}/stat").read_text().rpartition(")")[2].split()
            return (int(fields[11]) + int(fields[12])) / _TICK
        return self._cpu

    def sample(self) -> None:
        if self.running():
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{self._child.pid}/status").read_text()
                self.peak = int(status.partition("VmHWM:")[2].split()[0]) * 1024

    def stop(self) -> None:
        self.sample()
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.running():
                os.kill(self._child.pid, number)
                wait_until(lambda: not self.running(), 3)

    def output(self) -> str:
        return self.log.read_text(errors="replace")


def wait_until(condition: Callable[[], bool], seconds: float, step: float = 0.005) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(step)
    return True
