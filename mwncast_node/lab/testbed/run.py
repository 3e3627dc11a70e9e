"""One run of the testbed, from a topology and some paths to verified copies and a report."""

import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mwncast_node.errors import InputError, TransferError
from mwncast_node.lab.testbed.copies import Original
from mwncast_node.lab.testbed.engine import Engine, Stage
from mwncast_node.lab.testbed.nodes import LOGS, REPORT_HTML, REPORT_JSON, TOLD, Cast
from mwncast_node.lab.testbed.outcome import Outcome
from mwncast_node.lab.testbed.processes import ProcessEngine
from mwncast_node.lab.testbed.supervisor import OnUpdate, Supervisor
from mwncast_node.lab.testbed.verdict import judge
from mwncast_node.planning.files import save_topology
from mwncast_node.protocol.settings import SendOptions

UNREACHABLE_WAIT = 5.0
"""Seconds for nodes to join when some never can. All are listening by the time that the source starts."""

RATE_BUDGET = 200e6
FASTEST = 50e6
SLOWEST = 500e3


@dataclass(frozen=True, kw_only=True)
class Setup:
    options: SendOptions
    """With the topology."""
    source_flags: Sequence[str] = ()
    """The same options as the source's command line takes them."""
    listener_flags: Sequence[str] = ()
    seed: int = 0
    trace: bool = True
    all_relays: bool = False
    measure: bool = False
    """The source is told only how many nodes to expect."""

    @cached_property
    def cast(self) -> Cast:
        options = self.options
        assert options.topology
        all_relays = self.all_relays or self.measure
        return Cast(options.topology, options.channel_count, options.planner, all_relays)

    def flags(self) -> tuple[list[str], list[str]]:
        """For the source, and for the others."""
        common = [f"--seed={self.seed}", "--json", "--log-json"]
        options, source = self.options, [*self.source_flags, *common]
        if self.cast.plan.unreachable and options.feedback and options.wait is None:
            source.append(f"--wait={UNREACHABLE_WAIT:g}")
        if self.measure and options.channels is None:
            source.append(f"--channels={options.channel_count}")
        source.append(f"--expect={len(self.cast.opening.receivers)}" if self.measure else TOLD)
        return source, [*self.listener_flags, *common, *(["--trace"] if self.trace else [])]


def default_rate(nodes: int) -> str:
    """Every node handles every frame, and all share the host, so the rate falls as nodes are added."""
    megabits = min(FASTEST, max(SLOWEST, RATE_BUDGET / nodes)) / 1e6
    return f"{float(f'{megabits:.1g}'):g}M"


def run_testbed(
    setup: Setup,
    paths: Sequence[Path],
    out: Path,
    *,
    engine: Callable[[Stage], Engine] = ProcessEngine,
    overwrite: bool = False,
    on_update: OnUpdate = lambda watches: None,
    stop: threading.Event | None = None,
) -> Outcome:
    """Leaves each verified copy in `out`, with the logs. Setting `stop` ends the run with TransferError."""
    cast, original = setup.cast, Original(paths)
    with ExitStack() as cleanup:
        scratch = _prepare_out(out, cast, original, paths, overwrite)
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        places = [path.absolute() for path in paths]
        stage = Stage(cast, original, places, scratch, *setup.flags(), stop or threading.Event())
        try:
            write_tables(cast, stage.tables)
            nodes = engine(stage)
            nodes.prepare(cleanup)
            supervisor = Supervisor(stage, nodes, out / LOGS, on_update)
            supervisor.run(await_listeners=not setup.options.feedback)
            nodes.fetch(cast.listeners)
            outcome = judge(
                cast, setup.options, original, supervisor.watches, stage.copy,
                engine=nodes.name, seed=setup.seed, measured=setup.measure,
            )  # fmt: skip
            for node in cast.listeners:
                if outcome.nodes[node.name].ok:
                    original.hand_over(stage.copy(node), out / node.folder)
        except OSError as error:
            raise TransferError(f"the testbed cannot go on: {error}") from None
    return outcome


def write_tables(cast: Cast, folder: Path) -> None:
    folder.mkdir()
    for name, table in cast.tables().items():
        save_topology(table, folder / name)


def _prepare_out(out: Path, cast: Cast, original: Original, paths: Sequence[Path], overwrite: bool) -> Path:
    """Nodes receive into a fresh folder: one that found an earlier run's copy would have nothing to do."""
    for path in paths:
        if Path(os.path.realpath(out)).is_relative_to(os.path.realpath(path)):
            raise InputError(f"--out {out} is inside {path}, which is to be sent")
    try:
        for node in cast.listeners:
            original.check_room(out / node.folder, overwrite)
        (out / LOGS).mkdir(parents=True, exist_ok=True)
        # An earlier run's report must not pass for this one's, should this one end without any.
        for name in (REPORT_HTML, REPORT_JSON):
            (out / name).unlink(missing_ok=True)
        return Path(tempfile.mkdtemp(prefix=".running-", dir=out.absolute()))
    except OSError as error:
        raise InputError(f"cannot use --out {out}: {error.strerror}") from None
