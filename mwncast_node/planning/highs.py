"""Linear programs on HiGHS. Importing this module loads numpy, so the planners do it only when they must."""

from collections.abc import Mapping, Sequence

import highspy
import numpy as np

from mwncast_node.cancellation import checkpoint

UNBOUNDED = highspy.kHighsInf
ROWS_AT_ONCE = 24
DENSE_LINKS = 5000
DENSE_ROW = 40
"""With more links than these, in all and a row, a covering program takes a row only once it is short."""


def new_solver(**options: bool | float | str) -> highspy.Highs:
    """A silent simplex solver that starts each run from the last one's basis."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in {"output_flag": False, "presolve": "off", "solver": "simplex", **options}.items():
        highs.setOptionValue(option, value)
    return highs


def solved(highs: highspy.Highs) -> bool:
    checkpoint()
    highs.run()
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal


def add_columns(highs: highspy.Highs, costs: Sequence[float]) -> None:
    """Variables from 0 up, in no row yet."""
    count, none = len(costs), np.zeros(0, np.int32)
    highs.addCols(count, np.array(costs), np.zeros(count), np.full(count, UNBOUNDED), 0, none, none, [])


def add_rows(highs: highspy.Highs, rows: Sequence[tuple[Mapping[int, float], float]]) -> None:
    """Each row is its coefficients by column, and the least that their weighted sum may be."""
    starts = np.cumsum([0, *(len(row) for row, _ in rows)], dtype=np.int32)
    columns = np.array([column for row, _ in rows for column in row], np.int32)
    values = np.array([value for row, _ in rows for value in row.values()], np.float64)
    least = np.array([least for _, least in rows], np.float64)
    highs.addRows(len(rows), least, np.full(len(rows), UNBOUNDED), len(values), starts[:-1], columns, values)


def solve_cover(
    demands: Sequence[tuple[Mapping[int, float], float]], senders: Sequence[int]
) -> tuple[list[float], list[float]]:
    """The frames and prices of `cover.least_cover`. If HiGHS gives up, this is its last solution."""
    highs, frames, prices = new_solver(simplex_scale_strategy=0), [0.0] * len(senders), [0.0] * len(demands)
    add_columns(highs, [1.0] * len(senders))
    column = {sender: at for at, sender in enumerate(senders)}
    links = sum(len(links) for links, _ in demands)
    batch = ROWS_AT_ONCE if links > DENSE_LINKS and links > DENSE_ROW * len(demands) else len(demands)
    short = {at: need for at, (_, need) in enumerate(demands)}
    rows: list[int] = []
    while worst := sorted((at for at in short if short[at] > 1e-9), key=lambda at: -short[at])[:batch]:
        rows += worst
        add_rows(highs, [({column[s]: p for s, p in demands[at][0].items()}, demands[at][1]) for at in worst])
        if not solved(highs):
            break
        solution = highs.getSolution()
        frames = solution.col_value
        for at, price in zip(rows, solution.row_dual, strict=True):
            prices[at] = price
        used = [(sender, amount) for sender, amount in zip(senders, frames, strict=True) if amount > 0]
        short = {
            at: demands[at][1] - sum(amount * demands[at][0].get(sender, 0.0) for sender, amount in used)
            for at in sorted(short.keys() - worst)
        }
        batch += batch // 2
    return frames, prices
