"""Network namespaces with no names and no way out to the host.

Each lives as long as a process that the kernel kills when this one dies, so two runs cannot collide, and
nothing is left behind however a run ends.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterable, Mapping
from typing import Self

from mwncast_node.errors import MwncastError

INTERFACE = "eth0"
DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL")
_PROGRAMS = ("ip", "unshare", "nsenter", "setpriv")


def obstacle() -> str | None:
    """Why this machine cannot make namespaces, if it cannot."""
    if sys.platform != "linux":
        return "needs Linux"
    if missing := [program for program in _PROGRAMS if not shutil.which(program)]:
        return f"needs {', '.join(missing)}, from iproute2 and util-linux"
    if os.geteuid() != 0:
        return "needs root, to make network namespaces"
    try:
        Namespace().close()
    except MwncastError as error:
        return f"needs the right to make network namespaces: {error}"
    return None


class Namespace:
    def __init__(self) -> None:
        self._holder = subprocess.Popen(
            [*DIE_WITH_PARENT, "unshare", "--net", "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            # Were Ctrl-C to end the holder, its pid could come to name another network.
            process_group=0,
        )
        self.pid = self._holder.pid
        self.path = f"/proc/{self.pid}/ns/net"
        # Until the holder prints its line it may not have unshared, and its pid names the host's network.
        assert self._holder.stdout
        if not self._holder.stdout.readline():
            raise MwncastError(self._holder.communicate()[1].decode().strip())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._holder.communicate()

    def command(self, arguments: Iterable[object]) -> list[str]:
        """A command line that runs in here. The wrappers exec, so the pid is the program's own."""
        return [*DIE_WITH_PARENT, "nsenter", f"--net={self.path}", *map(str, arguments)]

    def run(self, *arguments: object, script: str = "") -> str:
        done = subprocess.run(
            self.command(arguments), input=script, capture_output=True, text=True, timeout=60
        )
        if done.returncode:
            raise MwncastError(f"{' '.join(map(str, arguments))}: {done.stderr.strip()}")
        return done.stdout

    def ip(self, *lines: str) -> None:
        self.run("ip", "-batch", "-", script="\n".join(lines))

    def configure(self, settings: Mapping[str, int]) -> None:
        """Set those of this namespace's settings under /proc/sys/net that the kernel has."""
        paths = {f"/proc/sys/net/{name}": value for name, value in settings.items()}
        steps = (f"if [ -w {path} ]; then echo {value} > {path}; fi" for path, value in paths.items())
        self.run("sh", "-c", "; ".join(steps))
