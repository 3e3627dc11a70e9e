"""Run many seeds of the swarm test, or replay one."""

import argparse
import os
import signal
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from tests.swarm import oracle
from tests.swarm.checks import violations
from tests.swarm.draw import draw_case
from tests.swarm.run import SwarmRun

CPU_LIMIT = 120
"""Seconds for one seed. Only a state machine that loops inside one call can reach it."""


def judge(seed):
    return violations(SwarmRun(draw_case(seed)).play())


def complaint(seed, found):
    """What to print about a seed's violations. Empty if there are none."""
    lines = [f"seed {seed}: {violation}" for violation in found]
    return "\n".join([*lines, f"    python -m tests.swarm --replay {seed}"]) if lines else ""


def story(run):
    case = run.case
    lines = [case.describe(), f"{'owed':12}{[node for node in case.nodes if oracle.owed(case, node)]}", ""]
    log = [(time, host, f"{event.kind}: {event.message}") for time, host, event in run.network.log]
    for life in run.lives:
        log.append((life.started, life.host, "is launched"))
        if life.ended is not None:
            verdict = "crashes" if life.crashed else f"has ended: {life.result.error or 'ok'}"
            log.append((life.ended, life.host, verdict))
    lines += [f"{time:8.3f} {host:3} {text}" for time, host, text in sorted(log, key=lambda row: row[0])]
    sent = sorted(run.network.sent.items())
    lines += [
        "",
        f"{run.seconds:.1f} s of {oracle.most_seconds(case):.1f} allowed",
        f"{run.frames:.0f} frames of {oracle.most_frames(case, run.seconds):.0f}; bytes by channel: {sent}",
    ]
    if run.crash:
        lines += traceback.format_exception(run.crash)
    lines += map(str, violations(run))
    return "\n".join(lines)


def out_of_time(*_):
    raise TimeoutError(f"no end after {CPU_LIMIT} s of CPU time")


def timed(seed):
    signal.signal(signal.SIGPROF, out_of_time)
    signal.setitimer(signal.ITIMER_PROF, CPU_LIMIT)
    started = time.process_time()
    try:
        return judge(seed), time.process_time() - started
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def survey(seeds, jobs):
    failed, cpu = 0, 0.0
    # A worker that is not forked cannot find this module's functions.
    with ProcessPoolExecutor(jobs, get_context("fork")) as pool:
        for seed, (found, seconds) in zip(seeds, pool.map(timed, seeds, chunksize=5), strict=True):
            cpu += seconds
            if text := complaint(seed, found):
                failed += 1
                print(text, flush=True)
    print(f"{failed} of {len(seeds)} seeds failed; {cpu / len(seeds):.3f} s of CPU a seed")
    return failed


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.swarm", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many processes to use")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one seed's case and events")
    args = parser.parse_args(arguments)
    if args.seeds < 1 or args.jobs < 1:
        parser.error("--seeds and --jobs must be at least 1")
    if args.replay is None:
        return int(survey(range(args.first, args.first + args.seeds), args.jobs) > 0)
    run = SwarmRun(draw_case(args.replay)).play()
    print(story(run))
    return int(bool(violations(run)))


if __name__ == "__main__":
    sys.exit(main())
