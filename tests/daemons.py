"""Real `mwncast` processes for tests, on loopback, on a port and group of their own.

Take the `daemons` fixture, which ends whatever is still running:

    receiver = daemons.receiver("r1")
    sent = daemons.source(path, "--expect", 1).result()
    assert sent["ok"] and receiver.result()["bytes"] == sent["bytes"]
    assert (receiver.out / path.name).exists()
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

TIMEOUT = 60
"""Seconds. Long enough for a busy machine: only a test that fails waits it out."""

MWNCAST = (sys.executable, "-m", "mwncast_node")


def until(condition, what="the condition", timeout=TIMEOUT):
    """Poll until `condition()` gives something true, and return that. `what` may be a function."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up after {timeout} s on {what() if callable(what) else what}")
        time.sleep(0.02)
    return value


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def give_children_default_signals():
    """Stop processes that are started from now on inheriting an ignored signal.

    A shell's background job ignores SIGINT and SIGQUIT, and nohup ignores SIGHUP. An ignored signal stays
    ignored across exec, while a handled one goes back to its default. So a handler that does nothing
    leaves this process as it was, and frees its children however they are started.
    """
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGTERM):
        if signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(number, lambda number, frame: None)


def environment(**extra):
    """The tester's own MWNCAST_ settings, an interface above all, must not reach a test's nodes."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("MWNCAST_")}
    # Without cached bytecode every launch would compile the package again.
    kept.pop("PYTHONDONTWRITEBYTECODE", None)
    return kept | {name: str(value) for name, value in extra.items()}


class DaemonProcess:
    """One process. Its output goes to files, so it never blocks on a pipe that nobody reads."""

    def __init__(self, arguments, stem, env=None, program=MWNCAST, **popen):
        self.arguments = [str(argument) for argument in arguments]
        self.out = None
        self._stdout, self._stderr = stem.with_suffix(".stdout"), stem.with_suffix(".stderr")
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            self.process = subprocess.Popen(
                [*program, *self.arguments],
                env=environment(**env or {}),
                start_new_session=True,
                **{"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr} | popen,
            )

    def __str__(self):
        return f"mwncast {' '.join(self.arguments)} (exit {self.process.poll()}), whose log is:\n{self.log}"

    @property
    def stdout(self):
        return self._stdout.read_bytes()

    @property
    def log(self):
        return self._stderr.read_text(errors="replace")

    def events(self, kind=None):
        """The whole lines of a --log-json log, or those of one kind of event."""
        records = [json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [record for record in records if kind in (None, record.get("event"))]

    def wait_for(self, text, count=1, timeout=TIMEOUT):
        """Wait until the log has held `text` this many times. Fails at once if the process ends first."""

        def seen():
            ended = self.process.poll() is not None
            found = self.log.count(text) >= count
            assert found or not ended, f"no {text!r} from {self}"
            return found

        until(seen, lambda: f"{text!r} from {self}", timeout)
        return self

    def signal(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self

    def wait(self, code=0, timeout=TIMEOUT):
        """Wait for the end, which must come with this exit code (None for any) and no traceback."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout)
        assert self.process.returncode is not None, f"still running after {timeout} s: {self}"
        assert code in (None, self.process.returncode), f"expected exit {code} from {self}"
        assert "Traceback" not in self.log, str(self)
        return self

    def result(self, code=0, timeout=TIMEOUT):
        """Wait for the end, and return what --json printed."""
        self.wait(code, timeout)
        if self.out == "-":
            return next(record for record in reversed(self.events()) if "ok" in record)
        return json.loads(self.stdout)

    def kill(self):
        """End the process and its children with no warning."""
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout, self.process.stderr):
            if pipe:
                with suppress(OSError):
                    pipe.close()


class Daemons:
    """Every method takes `env` (added variables), `program` (another mwncast) and Popen's keywords."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self._started = []
        # Holding the port on the unicast address keeps other tests off it, and leaves it free on the groups.
        self._claim = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._claim.bind(("127.0.0.1", 0))
        self.port = self._claim.getsockname()[1]
        self.group = f"239.{self.port >> 8}.{self.port & 255}.1"
        self.flags = ["--group", self.group, "--port", str(self.port)]

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for daemon in self._started:
            daemon.kill()
        self._claim.close()

    def start(self, *arguments, **options):
        """Any command, exactly as given."""
        self._started.append(DaemonProcess(arguments, self.folder / str(len(self._started)), **options))
        return self._started[-1]

    def source(self, *arguments, **options):
        return self.start("source", *self.flags, "--json", *arguments, **options)

    def receiver(self, name, *arguments, **options):
        """Returns once the node listens, unless `ready` is false. `out` defaults to a folder of its own."""
        return self._listener("receiver", name, arguments, **options)

    def relay(self, name, *arguments, **options):
        """As `receiver`. With `out=False` it keeps no copy."""
        return self._listener("relay", name, arguments, **options)

    def _listener(self, role, name, arguments, out=None, ready=True, **options):
        out = self.folder / "out" / name if out is None else out
        where = ["--out", out] if out else []
        daemon = self.start(role, *self.flags, "--json", "--name", name, *where, *arguments, **options)
        daemon.out = out
        return daemon.wait_for(" is on ") if ready else daemon
