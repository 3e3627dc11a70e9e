"""The Docker engine: one container a node, on an internal network of the run's own.

Files go in and out by `docker cp`, not by mounts. So it does not matter who the daemon runs as, where it
runs, or what a path is called, and the copies belong to the user.
"""

import io
import os
import secrets
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from hashlib import sha256
from ipaddress import IPv6Network
from pathlib import Path, PurePosixPath
from subprocess import DEVNULL, Popen
from typing import IO

import mwncast_node
from mwncast_node.content.manifest import Type
from mwncast_node.errors import InputError, TransferError
from mwncast_node.lab.testbed.engine import Engine, RunContext
from mwncast_node.lab.testbed.nodes import NodeSpec, arguments

IMAGE = "mwncast"
NETWORK_FLAGS = ("--interface=eth0", "--group=ff15::7700")
"""IPv6, because Docker's firewall drops IPv4 multicast between the containers of an internal network."""
DATA = PurePosixPath("/data")
"""The one folder of the image that its user may write to."""
LABEL = "mwncast.testbed"
DOCKER_TIMEOUT = 600.0
"""Seconds for one call to the engine, which may be copying a large file."""

_BUILD_SCRIPT = Path(mwncast_node.__file__).parents[1] / "tools" / "image.sh"


def subnet_for(text: str) -> str:
    """A unique local /64. Docker refuses one that another network has, and before version 27 picks none."""
    return str(IPv6Network((b"\xfd" + sha256(text.encode()).digest()[:5] + bytes(10), 64)))


class AttachedContainer:
    """A container, through a client that carries its output and its exit status, and passes SIGTERM on."""

    def __init__(self, container: str, stdout: IO[bytes], stderr: IO[bytes]) -> None:
        command = ["docker", "start", "--attach", container]
        self._container = container
        self._client = Popen(command, stdin=DEVNULL, stdout=stdout, stderr=stderr, process_group=0)
        self.poll, self.terminate = self._client.poll, self._client.terminate

    def kill(self) -> None:
        with suppress(TransferError):
            _docker("kill", self._container)
        self._client.kill()


class DockerEngine(Engine):
    name = "docker"

    def __init__(self, context: RunContext, image: str | None = None) -> None:
        """With no `image`, one is built from the checkout that this code runs from, if there is one."""
        self._context = context
        self._image = image or IMAGE
        self._builds = image is None and _BUILD_SCRIPT.exists()
        self._run = f"mwncast-{secrets.token_hex(4)}"

    def prepare(self, cleanup: ExitStack) -> None:
        if not shutil.which("docker"):
            raise InputError("--engine docker needs the docker command, which is not on the PATH")
        try:
            _docker("version", timeout=30)
        except TransferError as error:
            raise InputError(f"no Docker engine answers: {error}") from None
        (self._build_image if self._builds else self._find_image)()
        cleanup.callback(self._remove)
        addresses = ["--ipv6", f"--subnet={subnet_for(self._run)}"]
        _docker("network", "create", "--internal", *addresses, f"--label={LABEL}={self._run}", self._run)
        self._for_each(self._create, self._context.deployment.nodes)

    def start(self, node: NodeSpec, stdout: IO[bytes], stderr: IO[bytes]) -> AttachedContainer:
        return AttachedContainer(self._container(node), stdout, stderr)

    def fetch(self, nodes: Iterable[NodeSpec]) -> None:
        def copy_out(node: NodeSpec) -> None:
            _docker("cp", f"{self._container(node)}:{DATA}/copy", str(self._context.copy(node)))

        self._context.copy(self._context.deployment.source).parent.mkdir(exist_ok=True)
        self._for_each(copy_out, nodes)

    def _container(self, node: NodeSpec) -> str:
        return f"{self._run}-{node.label}"

    def _for_each(self, act: Callable[[NodeSpec], None], nodes: Iterable[NodeSpec]) -> None:
        def unless_stopped(node: NodeSpec) -> None:
            self._context.check()
            act(node)

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(unless_stopped, nodes))

    def _find_image(self) -> None:
        try:
            _docker("image", "inspect", "--", self._image)
        except TransferError:
            raise InputError(
                f"there is no Docker image {self._image!r}: tools/image.sh in a checkout builds one"
            ) from None

    def _build_image(self) -> None:
        """Build on every run, so that a stale image is never what gets measured."""
        environment = {"PYTHON": sys.executable, **os.environ}
        failed = subprocess.call([_BUILD_SCRIPT], stdin=DEVNULL, stdout=DEVNULL, env=environment)
        self._context.check()
        if failed:
            raise TransferError(f"{_BUILD_SCRIPT} could not build the image")

    def _create(self, node: NodeSpec) -> None:
        context, container = self._context, self._container(node)
        paths = [DATA / "send" / name for name in context.original.names]
        flags = [*NETWORK_FLAGS, *context.flags(node)]
        _docker(
            "create", f"--name={container}", f"--label={LABEL}={self._run}", f"--network={self._run}",
            "--pull=never", "--cap-drop=ALL", "--security-opt=no-new-privileges",
            "--", self._image, *arguments(node, DATA / "tables", DATA / "copy", paths, flags),
        )  # fmt: skip
        archive = context.scratch / f"{node.label}.tar"
        self._pack(node, archive)
        with open(archive, "rb") as file:
            _docker("cp", "-", f"{container}:{DATA}", stdin=file)
        archive.unlink()

    def _pack(self, node: NodeSpec, archive: Path) -> None:
        """What the node reads, with modes that let the image's user read it whatever they are here."""
        original = self._context.original
        with tarfile.open(archive, "w") as tar:

            def add(name: str, origin: Path | bytes | None = None, mode: int = 0o755, at: float = 0) -> None:
                member = tarfile.TarInfo(name)
                member.mode, member.mtime = mode, at
                with open(origin, "rb") if origin else io.BytesIO() as file:
                    member.type = tarfile.REGTYPE if origin else tarfile.DIRTYPE
                    member.size = file.seek(0, os.SEEK_END)
                    file.seek(0)
                    tar.addfile(member, file)

            add("tables")
            add("send")
            add("copy", mode=0o777)
            for table in self._context.tables.iterdir():
                add(f"tables/{table.name}", table, 0o644)
            for entry in original.entries if node.role == "source" else ():
                name, mode = os.fsdecode(entry.path), 0o644 if entry.type is Type.FILE else 0o755
                add(f"send/{name}", original.origins.get(name), mode, entry.mtime_ns / 1e9)

    def _remove(self) -> None:
        if containers := _docker("ps", "--all", "--quiet", f"--filter=label={LABEL}={self._run}").split():
            _docker("rm", "--force", "--volumes", *containers)
        if _docker("network", "ls", "--quiet", f"--filter=label={LABEL}={self._run}").strip():
            _docker("network", "rm", self._run)


def _docker(*words: str, stdin: IO[bytes] | int = DEVNULL, timeout: float = DOCKER_TIMEOUT) -> str:
    try:
        # In a group of its own, so that Ctrl-C cannot leave a thing half made where `_remove` misses it.
        done = subprocess.run(
            ["docker", *words],
            stdin=stdin,
            capture_output=True,
            timeout=timeout,
            process_group=0,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise TransferError(f"docker {words[0]} took more than {timeout:g} s") from None
    if done.returncode:
        raise TransferError(f"docker {words[0]}: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout.decode(errors="replace")
