"""Independent runs, spread over the processor's cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from mwncast_node.protocol.settings import check_range

MAX_JOBS = 1024

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def sweep(run: Callable[[T], R], tasks: Sequence[T], jobs: int | None = None) -> Iterator[tuple[T, R]]:
    """Each task with its result, as they finish. Tasks start in order. `run` must be importable by name."""
    check_range("--jobs", jobs, 1, MAX_JOBS)
    workers = min(jobs or MAX_JOBS, cores(), len(tasks))
    paired = partial(_paired, run)
    return map(paired, tasks) if workers <= 1 else _pooled(paired, tasks, workers)


def _pooled(run: Callable[[T], R], tasks: Sequence[T], workers: int) -> Iterator[R]:
    # Spawned, since the caller may have threads. Ctrl-C is for the caller: leaving the pool ends the workers.
    context = multiprocessing.get_context("spawn")
    with context.Pool(workers, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap_unordered(run, tasks)


def _paired(run: Callable[[T], R], task: T) -> tuple[T, R]:
    return task, run(task)
