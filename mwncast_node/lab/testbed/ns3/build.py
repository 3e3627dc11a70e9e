"""Compiles the simulator and the clock when they are first needed, and keeps them in the user's cache."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path

from mwncast_node.errors import InputError

SOURCES = Path(__file__).parent
INSTALL = "on Debian or Ubuntu, apt-get install g++ libns3-dev"
BUILD_TIMEOUT = 900.0
_LIBRARIES = ("core", "network", "mobility", "propagation", "wifi")


def missing() -> str | None:
    """What this machine lacks to build against ns-3, if anything."""
    if not shutil.which("g++"):
        return "g++"
    return None if _ns3_library().is_absolute() else "ns-3"


def ns3_program(source: Path = SOURCES / "live.cc") -> Path:
    if lacking := missing():
        raise InputError(f"the ns3 engine needs {lacking}: {INSTALL}")
    flags = ["-std=c++17", *(f"-lns3-{name}" for name in _LIBRARIES)]
    # The library's real name has its version, so an upgrade of ns-3 builds anew.
    return _build("g++", source, flags, str(_ns3_library().resolve()))


def clock_library() -> Path:
    return _build("gcc", SOURCES / "clock.c", ["-shared", "-fPIC"])


def _ns3_library() -> Path:
    """The compiler gives back the bare name of a library that it cannot find."""
    asked = subprocess.run(["g++", "-print-file-name=libns3-wifi.so"], capture_output=True, text=True)
    return Path(asked.stdout.strip())


def _build(compiler: str, source: Path, flags: Sequence[str], against: str = "") -> Path:
    digest = sha256(repr((flags, against)).encode())
    for path in (source, *sorted(SOURCES.glob("*.h"))):
        digest.update(path.read_bytes())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "mwncast"
    target = cache / f"{source.stem}-{digest.hexdigest()[:16]}"
    if target.exists():
        return target
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            built = Path(scratch, "built")
            command = [compiler, "-O1", f"-I{SOURCES}", str(source), "-o", str(built), *flags]
            done = subprocess.run(command, capture_output=True, text=True, timeout=BUILD_TIMEOUT)
            if done.returncode:
                errors = [line for line in done.stderr.splitlines() if "error" in line] or ["no message"]
                raise InputError(f"cannot compile {source.name}, which is written for ns-3.37: {errors[0]}")
            built.replace(target)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot build {source.name} in {cache}: {error}") from None
    return target
