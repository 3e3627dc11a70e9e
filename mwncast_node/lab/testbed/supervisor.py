"""Starts the nodes, plays the topology's deaths and joins, and sees that every node ends."""

import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from mwncast_node.errors import InputError, TransferError
from mwncast_node.lab.testbed.engine import Daemon, Engine, Stage
from mwncast_node.lab.testbed.watch import Watch

TICK = 0.05
LAUNCH_PATIENCE = 120.0
"""Seconds in which a node must open its sockets."""
LINGER = 4.0
"""Seconds that nodes get to end by themselves after the source has."""
GRACE = 5.0
"""Seconds between SIGTERM and SIGKILL."""

OnUpdate = Callable[[Sequence[Watch]], None]


class Supervisor:
    def __init__(self, stage: Stage, engine: Engine, logs: Path, on_update: OnUpdate) -> None:
        self._stage = stage
        self._engine = engine
        self._on_update = on_update
        self.watches = [
            Watch(node, logs / f"{node.folder}.log", stage.result(node)) for node in stage.cast.nodes
        ]
        self._source, *self._listeners = self.watches
        self._daemons: dict[Watch, Daemon] = {}

    def run(self, await_listeners: bool) -> None:
        """`await_listeners` is for a source that hears no reports, and so may end before its nodes do."""
        try:
            self._gather()
            self._launch(self._source)
            while self._source.running:
                self._play()
                self._tick()
                self._stage.check()
            if self._source.status == 2 and not self._source.result:
                raise InputError(self._source.tail[-1].removeprefix("mwncast: "))
            self._linger(LINGER * (3 if await_listeners else 1))
        finally:
            self._end_all()

    def _gather(self) -> None:
        """Launch a few at a time: all at once is no quicker, and would make the time limit meaningless."""
        waiting = self._listeners[::-1]
        starting: dict[Watch, float] = {}
        while waiting or starting:
            while waiting and len(starting) < 4 * (os.cpu_count() or 1):
                starting[watch := waiting.pop()] = time.monotonic()
                self._launch(watch)
            self._tick()
            self._stage.check()
            for watch, since in list(starting.items()):
                if "listening" in watch.times:
                    del starting[watch]
                elif not watch.running or time.monotonic() - since > LAUNCH_PATIENCE:
                    last = f": {watch.tail[-1].removeprefix('mwncast: ')}" if watch.tail else ""
                    how = "did not start" if watch.running else f"ended at launch with {watch.ending}"
                    raise TransferError(f"{watch.node.name} {how}{last} (its log is {watch.log})")

    def _launch(self, watch: Watch) -> None:
        with open(self._stage.result(watch.node), "wb") as stdout, open(watch.log, "wb") as stderr:
            self._daemons[watch] = self._engine.start(watch.node, stdout, stderr)
        watch.launched = True

    def _play(self) -> None:
        if "started" not in self._source.times:
            return
        elapsed = time.time() - self._source.times["started"]
        for watch in self.watches:
            joins, dies = watch.node.joins, watch.node.dies
            if joins is not None and elapsed >= joins:
                watch.in_range = True
            if dies is not None and elapsed >= dies and watch.running and not watch.killed:
                watch.killed = True
                self._daemons[watch].kill()

    def _linger(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while any(watch.running for watch in self.watches) and time.monotonic() < deadline:
            self._tick()
            self._stage.check()

    def _end_all(self) -> None:
        for gently in (True, False):
            for watch, daemon in self._daemons.items():
                if watch.running:
                    watch.stopped = True
                    (daemon.terminate if gently else daemon.kill)()
            deadline = time.monotonic() + GRACE
            while any(watch.running for watch in self.watches) and time.monotonic() < deadline:
                time.sleep(TICK / 5)
                self._look()
        self._on_update(self.watches)

    def _tick(self) -> None:
        time.sleep(TICK)
        self._look()
        self._on_update(self.watches)

    def _look(self) -> None:
        for watch, daemon in self._daemons.items():
            if not watch.running:
                continue
            if (status := daemon.poll()) is None:
                watch.read_log()
            else:
                watch.end(status)
