"""One tool, once, on ns-3's 802.11 channel. Every time is by the simulator's clock."""

import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from mwncast_node.lab.testbed.ns3.channel import Channel
from mwncast_node.lab.testbed.outcome import AirUse
from tools.bench.adapters import ADAPTERS
from tools.bench.network import listening
from tools.bench.process import Process, wait_until
from tools.bench.races import SOURCE, Race
from tools.bench.run import (
    GRACE,
    Content,
    RunOverrides,
    RunResult,
    check_copies,
    exit_message,
    finish,
    is_complete,
)

STEP = 0.005
"""Real seconds between looks at the copies. The simulator's clock moves by no more."""
SETTLING = 0.5
"""Seconds for which the receivers listen before the source is launched."""


def run_on_wifi(
    race: Race, tool: str, content: Content, overrides: RunOverrides, seed: int, logs: Path | None = None
) -> RunResult:
    assert race.air
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=content.path.parent)))
        adapter = ADAPTERS[tool](race, content.path, scratch)
        channel = Channel(race.topology(), race.air, seed, stack, adapter.kind_of)

        def start(name: str, command: list[object]) -> Process:
            log = scratch / f"{name}.log"
            node = Process(channel.hosts[name], channel.on_clock(command), log, overrides.settings)
            stack.callback(finish, node, logs)
            return node

        receivers = {}
        for name in race.names:
            (scratch / name).mkdir()
            receivers[name] = start(name, [*adapter.receiver(name, scratch / name), *overrides.receiver])
        if error := _await_receivers(channel, receivers):
            return RunResult(error, seed=seed)
        source = start(SOURCE, adapter.sender_with(overrides.sender))
        copies = {name: scratch / name / content.path.name for name in race.names}
        result = RunResult(_await_copies(channel, source, copies, content.size, overrides.limit), seed=seed)
        if channel.first_frame is not None:
            end = channel.now()
            result.air = AirUse.between(channel.air_time(), channel.first_frame, end)
            result.seconds = None if result.error else result.air.seconds
        check_copies(copies, content, result)
        return result


def _await_receivers(channel: Channel, receivers: Mapping[str, Process]) -> str | None:
    for name, node in receivers.items():
        host = channel.hosts[name]
        wait_until(lambda host=host, node=node: listening(host) or not node.running(), 60)
        if not node.running():
            return exit_message(name, node)
    settled = channel.now() + SETTLING
    wait_until(lambda: channel.now() > settled, 60)
    return None


def _await_copies(
    channel: Channel, source: Process, copies: Mapping[str, Path], size: int, limit: float
) -> str | None:
    launch = channel.now()
    deadline = launch + limit
    while late := [name for name, path in copies.items() if not is_complete(path, size)]:
        now = channel.now()
        if not source.running():
            deadline = min(deadline, now + GRACE)
        if now > deadline:
            why = f"; {exit_message(SOURCE, source)}" if source.code else ""
            return f"no copy at {', '.join(late)} after {now - launch:.0f} s{why}"
        time.sleep(STEP)
    return None
