"""Which points each figure needs."""

from dataclasses import dataclass, replace
from itertools import product

from mwncast_node.lab.reproduction.points import PointSetup
from mwncast_node.planning.model import Planner
from mwncast_node.planning.schedule import Order

WINDOW = 20
LOAD = 0.9
"""The paper's working point."""

VARIANTS: tuple[tuple[Planner, Order], ...] = (("greedy", "random"), ("greedy", "even"), ("optimal", "even"))
"""From the paper's planner and schedule to the defaults here."""

Experiments = dict[str, dict[str, list[PointSetup]]]
"""By figure, then by series."""


@dataclass(frozen=True)
class ExperimentSize:
    """How much is simulated."""

    slots: int
    """For a cell of the largest size. The paper ran 100,000."""
    cells: int
    """Random cells of each size."""
    sizes: tuple[int, ...] = (5, 10, 20, 50, 100)
    seed: int = 0


FULL = ExperimentSize(slots=20_000, cells=3)
QUICK = ExperimentSize(slots=4_000, cells=1)


def experiments(scale: ExperimentSize) -> Experiments:
    seed, slots = scale.seed, scale.slots
    cells = [
        PointSetup(nodes=size, seed=seed + cell, slots=slots, window=WINDOW)
        for size, cell in product(scale.sizes, range(scale.cells))
    ]
    large = PointSetup(nodes=scale.sizes[-1], seed=seed, slots=slots)
    # Rare losses need long runs, which only smaller networks afford.
    middling = PointSetup(nodes=scale.sizes[len(scale.sizes) // 2], seed=seed, slots=3 * slots, channels=2)
    link = PointSetup(nodes=1, seed=seed, slots=20 * slots)

    sized = [replace(large, channels=k, load=load) for k, load in product((1, 2), (0.5, 0.7, 0.8, 0.9, 0.95))]
    blocks = [
        replace(large, scheme="rlnc", channels=k, window=block)
        for k, block in product((1, 2), (3, 8, 20, 50, 128))
    ]
    variants = [
        replace(large, channels=2, planner=planner, schedule=schedule, window=WINDOW, load=load)
        for (planner, schedule), load in product(VARIANTS, (0.8, LOAD, 0.94, 0.97))
    ]
    widths = (16, 32, 64, 128, 256)
    return {
        "throughput-size": {
            "mwncast": [replace(cell, channels=k) for cell, k in product(cells, (1, 2, 3))],
            "rlnc": [replace(cell, scheme="rlnc", channels=k) for cell, k in product(cells, (1, 2, 3))],
            "anc": [replace(cell, scheme="anc", window=None, load=1.0) for cell in cells],
        },
        "delay-throughput": {
            "mwncast": sized,
            "rlnc": blocks,
            "link": [
                replace(link, window=128, load=load, slots=50 * slots)
                for load in (0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95)
            ],
            "anc": [
                PointSetup(scheme="anc", nodes=scale.sizes[0], seed=seed + cell, load=1.0, slots=length)
                for cell, length in product(range(3), (max(slots // 10, 1), slots))
            ],
        },
        "loss-window": {
            "windows": [
                replace(middling, load=load, window=window)
                for load, windows in (
                    (0.7, (2, 3, 4, 5, 6)),
                    (0.8, (2, 4, 6, 8, 10)),
                    (LOAD, (2, 4, 8, 12, 16, 20)),
                )
                for window in windows
            ],
            "cells": [replace(cell, channels=2, load=LOAD) for cell in cells],
        },
        "delay-loss": {
            "link": [
                replace(link, load=load, window=window)
                for load, windows in (
                    (0.8, (2, 3, 4, 5, 6, 7)),
                    (LOAD, (3, 4, 6, 8, 11, 14)),
                    (0.95, (4, 6, 9, 13, 19, 26)),
                )
                for window in windows
            ]
        },
        "complexity-throughput": {
            "mwncast": sized,
            "rlnc": blocks,
            "fixed": [setup for setup in variants if setup.schedule == "random"],
            "link": [replace(link, load=LOAD, window=width, slots=2 * slots) for width in widths],
            "link-rlnc": [replace(link, scheme="rlnc", window=width, slots=slots) for width in widths],
        },
        "planner-schedule": {
            "plans": [
                PointSetup(scheme="plan", nodes=size, seed=seed + cell, channels=k, planner=planner)
                for size, cell, k in product(scale.sizes, range(4 * scale.cells), (2, 3))
                for planner in ("greedy", "optimal")
            ],
            "variants": variants,
        },
    }
