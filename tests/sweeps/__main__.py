"""python -m tests.sweeps bottlenecks | cells FILE... | radios FILE... | meshes CASE NETWORK..."""

import argparse
import gc
from multiprocessing import get_context
from pathlib import Path
from statistics import median

from mwncast_node.planning.files import load_topology
from tests.sweeps import bottlenecks, cells, mesh_cases, radios

PHYS = (1, 2, 6, 24)


def bottleneck_row(job):
    limiter, seeds = job
    runs = [bottlenecks.run(limiter, seed)[0] for seed in range(seeds)]
    goodputs, peak = [run.goodput for run in runs], max(run.peak for run in runs)
    return f"{limiter!s:45} goodput {median(goodputs):.2f}, least {min(goodputs):.2f}, peak {peak:.2f}"


def cell_row(cell):
    reached = cells.run(cell)[0]
    return (
        f"{cell.source:6} {1 + len(cell.receivers):3} nodes, {reached.share:.2f}, {reached.replans} replans"
    )


def radio_row(job):
    file, phy, fading, seeds = job
    topology = load_topology(file)
    runs = [radios.run(topology, phy, phy * 333_333, fading, seed)[0] for seed in range(seeds)]
    seconds, control = [run.seconds for run in runs], median(run.control for run in runs)
    what = f"{file.name} at {phy} Mbit/s{', fading' * fading}"
    return f"{what:35} {median(seconds):.1f} s, longest {max(seconds):.1f}, control {control:.1%}"


def mesh_row(job):
    case, name, size, seed = job
    return f"{case} {name}, seed {seed}: {mesh_cases.CASES[case](mesh_cases.network(name), size, seed)}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.sweeps")
    parser.add_argument("sweep", choices=["bottlenecks", "cells", "radios", "meshes"])
    parser.add_argument("files", nargs="*", type=Path, help="topology files; for meshes, a case and networks")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--phy", type=int, action="append")
    parser.add_argument("--megabytes", type=float, default=20, help="for meshes")
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    if given.sweep == "bottlenecks":
        row, jobs = bottleneck_row, [(limiter, given.seeds) for limiter in bottlenecks.CASES]
    elif given.sweep == "cells":
        row, jobs = cell_row, [cell for file in given.files for cell in cells.cells_of(load_topology(file))]
    elif given.sweep == "meshes":
        (case, *names), size = map(str, given.files), round(given.megabytes * 1e6)
        row, jobs = mesh_row, [(case, name, size, seed) for name in names for seed in range(given.seeds)]
    else:
        channels = [(phy, fading) for phy in given.phy or PHYS for fading in (False, True)]
        row, jobs = radio_row, [(file, *each, given.seeds) for file in given.files for each in channels]
    # A thousand nodes in one process make each collection slow.
    gc.set_threshold(200_000)
    # A worker that is not forked cannot find this module's functions.
    with get_context("fork").Pool(given.jobs) as pool:
        for line in pool.imap(row, jobs):
            print(line, flush=True)


if __name__ == "__main__":
    main()
