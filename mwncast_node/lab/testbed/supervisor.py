"""Starts the nodes, applies the topology's deaths and joins, and makes sure that every node ends."""

import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from mwncast_node.errors import InputError, TransferError
from mwncast_node.lab.testbed.engine import DaemonHandle, Engine, RunContext
from mwncast_node.lab.testbed.monitor import NodeMonitor

TICK = 0.05
LAUNCH_TIMEOUT = 120.0
"""Seconds in which a node must open its sockets."""
LINGER = 4.0
"""Seconds that nodes get to end by themselves after the source has."""
GRACE = 5.0
"""Seconds between SIGTERM and SIGKILL."""

OnUpdate = Callable[[Sequence[NodeMonitor]], None]


class Supervisor:
    def __init__(self, context: RunContext, engine: Engine, logs: Path, on_update: OnUpdate) -> None:
        self._context = context
        self._engine = engine
        self._on_update = on_update
        self.monitors = [
            NodeMonitor(node, logs / f"{node.folder}.log", context.result(node))
            for node in context.deployment.nodes
        ]
        self._source, *self._listeners = self.monitors
        self._daemons: dict[NodeMonitor, DaemonHandle] = {}

    def run(self, await_listeners: bool) -> None:
        """`await_listeners` is for a source that hears no reports, and so may end before its nodes do."""
        try:
            self._launch_listeners()
            self._launch(self._source)
            while self._source.running:
                self._apply_timed_events()
                self._tick()
                self._context.check()
            if self._source.status == 2 and not self._source.result:
                raise InputError(self._source.tail[-1].removeprefix("mwncast: "))
            self._linger(LINGER * (3 if await_listeners else 1))
        finally:
            self._end_all()

    def _launch_listeners(self) -> None:
        """Launch a few at a time: all at once is no quicker, and would make the time limit meaningless."""
        waiting = self._listeners[::-1]
        starting: dict[NodeMonitor, float] = {}
        while waiting or starting:
            while waiting and len(starting) < 4 * (os.cpu_count() or 1):
                starting[monitor := waiting.pop()] = time.monotonic()
                self._launch(monitor)
            self._tick()
            self._context.check()
            for monitor, since in list(starting.items()):
                if "listening" in monitor.times:
                    del starting[monitor]
                elif not monitor.running or time.monotonic() - since > LAUNCH_TIMEOUT:
                    last = f": {monitor.tail[-1].removeprefix('mwncast: ')}" if monitor.tail else ""
                    how = (
                        "did not start" if monitor.running else f"ended at launch with {monitor.exit_reason}"
                    )
                    raise TransferError(f"{monitor.node.name} {how}{last} (its log is {monitor.log})")

    def _launch(self, monitor: NodeMonitor) -> None:
        with open(self._context.result(monitor.node), "wb") as stdout, open(monitor.log, "wb") as stderr:
            self._daemons[monitor] = self._engine.start(monitor.node, stdout, stderr)
        monitor.launched = True

    def _apply_timed_events(self) -> None:
        now = self._engine.now()
        if "started" not in self._source.times:
            return
        elapsed = now - self._source.times["started"]
        for monitor in self.monitors:
            joins, dies = monitor.node.joins, monitor.node.dies
            if joins is not None and elapsed >= joins:
                monitor.in_range = True
            if dies is not None and elapsed >= dies and monitor.running and not monitor.killed:
                monitor.killed = True
                self._daemons[monitor].kill()

    def _linger(self, seconds: float) -> None:
        deadline = self._engine.now() + seconds
        while any(monitor.running for monitor in self.monitors) and self._engine.now() < deadline:
            self._tick()
            self._context.check()

    def _end_all(self) -> None:
        for gently in (True, False):
            for monitor, daemon in self._daemons.items():
                if monitor.running:
                    monitor.stopped = True
                    (daemon.terminate if gently else daemon.kill)()
            deadline = time.monotonic() + GRACE
            while any(monitor.running for monitor in self.monitors) and time.monotonic() < deadline:
                time.sleep(TICK / 5)
                self._poll()
        self._on_update(self.monitors)

    def _tick(self) -> None:
        time.sleep(TICK)
        self._poll()
        self._on_update(self.monitors)

    def _poll(self) -> None:
        for monitor, daemon in self._daemons.items():
            if not monitor.running:
                continue
            if (status := daemon.poll()) is None:
                monitor.read_log()
            else:
                monitor.end(status)
