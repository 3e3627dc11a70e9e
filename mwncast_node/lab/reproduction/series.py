"""Picking points and columns out of a figure's data."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from mwncast_node.lab.reproduction.points import Point

Data = dict[str, list[Point]]
"""One figure's points, by series."""
Column = NDArray[np.float64]

COUNTABLE = 100
"""Fewer lost packets than this come from one or two bursts, too few to estimate a loss rate."""


def where(points: Sequence[Point], **wanted: object) -> list[Point]:
    return [point for point in points if all(getattr(point, key) == value for key, value in wanted.items())]


def column(points: Sequence[Point], name: str) -> Column:
    """One field of every point. A value that a run did not measure is NaN."""
    return np.array([getattr(point, name) for point in points], np.float64)


def distinct(points: Sequence[Point], name: str) -> list[float]:
    return sorted({getattr(point, name) for point in points})


def by_size(points: Sequence[Point], name: str) -> Column:
    """The mean over the cells of each size, smallest first."""
    return np.array([fmean(column(where(points, nodes=size), name)) for size in distinct(points, "nodes")])


def countable(points: Sequence[Point]) -> list[Point]:
    return [point for point in points if (point.lost or 0) >= COUNTABLE]
