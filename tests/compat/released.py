"""Installs the released version from git history, so that tests can run it beside today's code.

It gets a virtual environment of its own, which borrows this one's dependencies and sees no other mwncast.
"""

import fcntl
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

COMMIT = "e2bba4452641503600911ff2afce2df513dc291b"
ROOT = Path(__file__).resolve().parents[2]
PREFIX = ROOT / "build" / "released" / f"{COMMIT[:7]}-{sys.implementation.cache_tag}"
PYTHON = (PREFIX / "bin" / "python", "-I")
"""Isolated mode keeps the working directory and PYTHONPATH off the import path."""


class ReleaseUnavailableError(Exception):
    pass


def install():
    """Install it, unless an earlier run did."""
    PREFIX.parent.mkdir(parents=True, exist_ok=True)
    with (PREFIX.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        finished = PREFIX / "installed"
        if not finished.exists():
            _build()
            finished.touch()
        # Python does not read the .pth files of a folder that is added this way, so the editable install
        # of today's code stays out of sight.
        borrowed = {sysconfig.get_path("purelib"), sysconfig.get_path("platlib")}
        packages = Path(sysconfig.get_path("purelib", "venv", {"base": PREFIX}))
        (packages / "dependencies.new").write_text("\n".join(sorted(borrowed)))
        (packages / "dependencies.new").replace(packages / "dependencies.pth")


def _build():
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "released.tar.gz"
        _run(
            ["git", "-C", ROOT, "archive", "--prefix=released/", "--output", archive, COMMIT],
            f"commit {COMMIT[:7]} cannot be read from this checkout's history: "
            "use a git clone, and in a shallow one run `git fetch --unshallow`",
        )
        venv.create(PREFIX, clear=True, symlinks=True)
        pip = [sys.executable, "-I", "-m", "pip", "--python", PYTHON[0]]
        options = ["--quiet", "--no-deps", "--ignore-installed"]
        _run([*pip, "install", *options, archive], f"commit {COMMIT[:7]} did not install")
    if not any(PREFIX.rglob("_native*.so")):
        raise ReleaseUnavailableError(
            f"the C core of commit {COMMIT[:7]} was not built: install a C compiler"
        )


def _run(command, failure):
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except subprocess.CalledProcessError as error:
        raise ReleaseUnavailableError(f"{failure}\n{error.stderr}") from None
    except OSError as error:
        raise ReleaseUnavailableError(f"{failure}\n{error}") from None
