"""A running node's log and progress on standard error: a bar on a terminal, lines or JSON elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING

from mwncast_node.cli.log import record, write
from mwncast_node.protocol.results import Event, Progress
from mwncast_node.text import printable, si

if TYPE_CHECKING:
    import rich.progress

STATUS_EVERY = 2.0


def status(progress: Progress) -> str:
    """The part of a status line that a bar does not show."""
    set_by = f" set by {progress.bottleneck}" if progress.bottleneck else ""
    parts = [f"speed {progress.speed:.3f}{set_by}"] if progress.speed else []
    if progress.rate:
        parts.append(si(progress.rate, "bit/s") + (f" limited by {progress.limit}" if progress.limit else ""))
    if progress.lost:
        parts.append(f"{progress.lost} packets not decoded")
    return printable(", ".join(parts))


class Display:
    def __init__(self, as_json: bool, quiet: bool) -> None:
        self._as_json = as_json
        self._quiet = quiet
        self._terminal = not as_json and sys.stderr is not None and sys.stderr.isatty()
        self._bar: rich.progress.Progress | None = None
        self._status_at = time.monotonic() + STATUS_EVERY / 2
        self._last: object = None
        self._failures_logged = self._failures = 0

    @property
    def logged_every_failure(self) -> bool:
        """Whether a receiver had failed transfers, and each has had its line already."""
        return self._failures_logged >= self._failures > 0

    def event(self, event: Event) -> None:
        self._failures_logged += event.kind == "failed"
        if self._quiet and event.level == "info":
            return
        if self._as_json:
            record(event.level, event.kind, {"message": event.message} | event.details)
        else:
            self._line(("" if event.level == "info" else f"{event.level}: ") + printable(event.message))

    def progress(self, progress: Progress) -> None:
        self._failures = progress.transfers["failed"]
        if progress.phase == "waiting":
            self.close()
            return
        state = progress.done, progress.slots, progress.limit
        if self._quiet or state == self._last:
            return
        if self._terminal:
            self._last = state
            self._draw(progress)
        elif progress.phase == "transferring" and time.monotonic() >= self._status_at:
            self._last = state
            self._status_at = time.monotonic() + (STATUS_EVERY / 4 if self._as_json else STATUS_EVERY)
            if self._as_json:
                record("info", "progress", asdict(progress))
            else:
                self._line(_amount_and_status(progress))

    def close(self) -> None:
        if self._bar:
            with self._on_terminal():
                self._bar.stop()
            self._bar = None

    @contextmanager
    def _on_terminal(self) -> Iterator[None]:
        """Draw on the terminal. If it has closed, as after nohup or disown, carry on without it."""
        try:
            yield
            # The echo of a Ctrl-C at the end of a full line would wrap, and the bar would be left behind.
            sys.stderr.write("\r")
            sys.stderr.flush()
        except OSError:
            self._terminal, self._bar = False, None

    def _line(self, text: str) -> None:
        line = f"{time.strftime('%H:%M:%S')} {text}"
        if self._bar:
            with self._on_terminal():
                self._bar.console.out(line, highlight=False)
        else:
            write(line)

    def _draw(self, progress: Progress) -> None:
        if self._bar and self._bar.tasks[0].total != progress.total:
            self.close()
        with self._on_terminal():
            if self._bar is None:
                self._bar = _new_bar(progress.total)
                self._bar.start()
            text = status(progress) if progress.total else _amount_and_status(progress)
            self._bar.update(self._bar.task_ids[0], completed=progress.done, description=text, refresh=True)


def _amount_and_status(progress: Progress) -> str:
    """A status line. The amount is left out for a relay that keeps no copy."""
    share = f" ({progress.done / progress.total:.0%})" if progress.total else ""
    amount = si(progress.done, "B") + share if progress.done or progress.total else ""
    return ", ".join(filter(None, (amount, status(progress))))


def _new_bar(total: int | None) -> "rich.progress.Progress":
    """A progress bar, or a spinner if the total is unknown."""
    from rich import progress as bars
    from rich.console import Console
    from rich.table import Column

    gauges = (
        bars.BarColumn(bar_width=16),
        bars.DownloadColumn(),
        bars.TransferSpeedColumn(),
        bars.TimeRemainingColumn(compact=True),
    )
    bar = bars.Progress(
        *(gauges if total else [bars.SpinnerColumn("line")]),
        bars.TextColumn("{task.description}", markup=False, table_column=Column(ratio=1)),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        expand=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task("", total=total)
    return bar
