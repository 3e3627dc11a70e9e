"""Each claim of the paper, tested against the measured points by a stated rule."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mwncast_node.lab.reproduction.experiments import LOAD, WINDOW
from mwncast_node.lab.reproduction.points import LOSS_LIMIT, Point
from mwncast_node.lab.reproduction.series import Column, Data, by_size, column, countable, distinct, where
from mwncast_node.planning.example import paper_example
from mwncast_node.planning.planner import make_plan

Verdict = Literal["holds", "differs", "too few"]


@dataclass(frozen=True)
class Claim:
    key: str
    statement: str
    rule: str
    """What has to be measured for it to hold."""
    ours: str
    verdict: Verdict
    """`too few` where the runs were too short to tell."""


def judge(results: Mapping[str, Data]) -> list[Claim]:
    return [
        _example(),
        *_throughput(results["throughput-size"]),
        *_delay(results["delay-throughput"], results["loss-window"]["cells"]),
        *_loss(results["loss-window"]),
        _filter(results["delay-loss"]["link"]),
        *_cost(results["complexity-throughput"]),
        *_additions(results["planner-schedule"]),
    ]


def _claim(key: str, statement: str, rule: str, ours: str, holds: object, *figures: Column | float) -> Claim:
    """`figures` are what the verdict rests on."""
    if not all(np.size(figure) and np.isfinite(figure).all() for figure in figures):
        return Claim(key, statement, rule, "the runs are too short", "too few")
    return Claim(key, statement, rule, ours, "holds" if holds else "differs")


def _span(values: Column, form: str) -> str:
    return f"{values.min():{form}} to {values.max():{form}}" if len(values) else ""


def _power(x: Column, y: Column) -> float:
    """The p of the line y = c·x^p that fits best."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if (y > 0).all() else np.nan


def _against_rlnc(data: Data, name: str) -> Column:
    """RLNC's figure over MWNCast's, at each throughput of MWNCast that the blocks bracket."""
    ratios = []
    for channels in (1, 2):
        moving = where(data["mwncast"], channels=channels)
        blocks = sorted(where(data["rlnc"], channels=channels), key=lambda point: point.throughput or 0)
        known = column(blocks, "throughput"), np.log(column(blocks, name))
        theirs = np.exp(np.interp(column(moving, "throughput"), *known, left=np.nan, right=np.nan))
        ratios += list(theirs / column(moving, name))
    return np.array([ratio for ratio in ratios if np.isfinite(ratio)])


def _example() -> Claim:
    direct, relayed = (make_plan(paper_example(), channels, "greedy").capacity for channels in (1, 2))
    return _claim(
        "example",
        "Relays lift the three-receiver example from 0.4 to 0.6",
        "0.6 or more",
        f"{direct:.3f} to {relayed:.3f}",
        relayed >= 0.6,
    )


def _throughput(data: Data) -> Iterator[Claim]:
    moving, blocks = (where(data[scheme], channels=1) for scheme in ("mwncast", "rlnc"))
    ours, theirs = by_size(moving, "throughput"), by_size(blocks, "throughput")
    near = ours / by_size(data["anc"], "throughput")
    yield _claim(
        "near-anc",
        "On one channel, throughput is close to ANC's",
        "90% of it at every size",
        f"{_span(near, '.1%')} of it",
        near.min() >= 0.9,
        near,
    )
    gains = ours / theirs - 1
    yield _claim(
        "above-rlnc",
        "On one channel, throughput is above RLNC's",
        "at every size",
        f"by {_span(gains, '.1%')}",
        gains.min() > 0,
        gains,
    )
    shares = theirs / by_size(blocks, "capacity")
    yield _claim(
        "rlnc-falls",
        "RLNC's throughput falls as the network grows",
        "as a share of capacity, smallest size to largest",
        f"from {shares[0]:.1%} to {shares[-1]:.1%}",
        shares[-1] < shares[0],
        shares,
    )
    for channels, claimed in ((2, 0.215), (3, 0.225)):
        moving, blocks = (where(data[scheme], channels=channels) for scheme in ("mwncast", "rlnc"))
        gains = by_size(moving, "throughput") / by_size(blocks, "throughput") - 1
        yield _claim(
            f"gain-k{channels}",
            f"At K = {channels}, throughput is {claimed:.1%} above cooperative RLNC's",
            "the mean over sizes is at most 2 points short",
            f"{gains.mean():.1%}: {gains[0]:.1%} at {moving[0].nodes} receivers, "
            f"{gains[-1]:.1%} at {moving[-1].nodes}",
            gains.mean() >= claimed - 0.02,
            gains,
        )


def _delay(data: Data, cells: Sequence[Point]) -> Iterator[Claim]:
    ratios, worst = _against_rlnc(data, "delay_mean"), _against_rlnc(data, "worst_delay_mean")
    yield _claim(
        "delay-below-rlnc",
        "At the same throughput, mean delay is far below RLNC's",
        "half of it or less",
        f"{_span(ratios, '.1f')} times lower; at the worst node {_span(worst, '.1f')}",
        (ratios >= 2).all(),
        ratios,
    )
    heavy = [point for point in data["link"] if (point.load or 0) >= 0.8]
    power = _power(1 / (1 - column(heavy, "load")), column(heavy, "delay_mean"))
    yield _claim(
        "delay-square",
        "Mean delay grows as 1/(1−ρ)²",
        "a power of 1.7 to 2.3 from load 0.8 up",
        f"a power of {power:.2f}",
        abs(power - 2) <= 0.3,
        power,
    )
    shares = column(data["link"], "delay_mean") / column(data["link"], "delay_paper")
    yield _claim(
        "delay-bound",
        "The delay formula is an upper bound",
        "at every load",
        f"delay is {_span(shares, '.0%')} of it",
        shares.max() <= 1,
        shares,
    )
    delays = by_size(cells, "delay_mean")
    yield _claim(
        "delay-scales",
        "Mean delay does not grow with the network",
        f"at load {LOAD}, smallest size to largest",
        f"from {delays[0]:.1f} to {delays[-1]:.1f} slots",
        delays[-1] <= delays[0],
        delays,
    )
    lengths = distinct(data["anc"], "slots")
    short, long = (column(where(data["anc"], slots=n), "worst_delay_mean").mean() for n in lengths)
    yield _claim(
        "anc-delay",
        "Under ANC the weakest receiver's delay grows with the run",
        "doubles in a run ten times as long",
        f"from {short:.0f} to {long:.0f} slots",
        long >= 2 * short,
        short,
        long,
    )


def _loss(data: Data) -> Iterator[Claim]:
    counted = countable(data["windows"])
    curves = [curve for load in distinct(counted, "load") if len(curve := where(counted, load=load)) > 2]
    fits = np.array([np.corrcoef(column(c, "window"), np.log(column(c, "loss")))[0, 1] for c in curves])
    yield _claim(
        "loss-exponential",
        "Loss falls almost exponentially with W",
        "log loss against W has r ≤ −0.97 at each load",
        f"r is {_span(fits, '.3f')}",
        (fits <= -0.97).all(),
        fits,
    )
    losses = column(counted, "loss")
    ratios, exact = column(counted, "loss_paper") / losses, column(counted, "loss_exact") / losses
    close = (ratios >= 0.5) & (ratios <= 2)
    yield _claim(
        "loss-theory",
        "The loss estimate matches simulation",
        "within a factor of 2 at every point",
        f"met at {close.sum()} of {len(close)}; it is {_span(ratios, '.2f')} times the loss, "
        f"and the exact chain {_span(exact, '.2f')}",
        close.all(),
        ratios,
    )
    for key, name, who in (
        ("loss-mean", "loss", "over all nodes"),
        ("loss-worst", "worst_loss", "at every node"),
    ):
        losses = column(data["cells"], name)
        under = int((losses < LOSS_LIMIT).sum())
        yield _claim(
            key,
            f"Loss is under 1e-3 at W = {WINDOW} and load {LOAD}, {who}",
            "on average over the cells",
            f"{losses.mean():.1e}; under it in {under} of {len(losses)} cells",
            losses.mean() < LOSS_LIMIT,
            losses,
        )


def _filter(points: Sequence[Point]) -> Claim:
    curves = [where(points, load=load) for load in distinct(points, "load")]
    cuts = np.array([column(curve, "delay_mean")[-1] / column(curve, "delay_mean")[0] for curve in curves])
    return _claim(
        "delay-filter",
        "A smaller window trades loss for delay",
        "more loss and less delay at the smallest window than at the largest",
        f"{_span(cuts, '.1f')} times less delay",
        cuts.min() > 1 and all(column(curve, "loss")[0] > column(curve, "loss")[-1] for curve in curves),
        cuts,
    )


def _cost(data: Data) -> Iterator[Claim]:
    for key, series, statement, power in (
        ("cost-linear", "link", "Decoding a packet costs O(W)", 1),
        ("cost-rlnc", "link-rlnc", "Under RLNC it costs O(W²)", 2),
    ):
        fitted = _power(column(data[series], "window"), column(data[series], "field_operations"))
        yield _claim(
            key,
            statement,
            f"a power of at most {power}.1",
            f"a power of {fitted:.2f}",
            fitted <= power + 0.1,
            fitted,
        )
    ratios, payloads = _against_rlnc(data, "field_operations"), _against_rlnc(data, "operations")
    yield _claim(
        "cost-below-rlnc",
        "At the same throughput, decoding costs far less than RLNC's",
        "half as much or less",
        f"{_span(ratios, '.1f')} times less; on payloads alone {_span(payloads, '.1f')}",
        (ratios >= 2).all(),
        ratios,
    )
    fixed, sized = data["fixed"], where(data["mwncast"], channels=2)
    growth = [
        column(points, "field_operations")[-1] / column(where(points, load=0.8), "field_operations")[0]
        for points in (fixed, sized)
    ]
    yield _claim(
        "cost-flat",
        "Decoding cost depends little on throughput",
        f"less than doubles above load 0.8 at W = {WINDOW}",
        f"×{growth[0]:.1f} by load {fixed[-1].load}; "
        f"×{growth[1]:.1f} by {sized[-1].load} if W grows to hold the loss",
        growth[0] < 2,
        *growth,
    )


def _additions(data: Data) -> Iterator[Claim]:
    largest = where(data["plans"], nodes=data["plans"][-1].nodes)
    gains = column(where(largest, planner="optimal"), "capacity")
    gains = gains / column(where(largest, planner="greedy"), "capacity") - 1
    yield _claim(
        "optimal-planner",
        "Not the paper's: the optimal planner beats the greedy one",
        "never below it, and above it on average",
        f"by {gains.mean():.1%} at {largest[0].nodes} receivers ({_span(gains, '.1%')})",
        gains.min() > -1e-6 and gains.mean() > 0,
        gains,
    )
    drawn, even = (
        column(where(data["variants"], planner="greedy", schedule=schedule, load=LOAD), "worst_delay_mean")[0]
        for schedule in ("random", "even")
    )
    yield _claim(
        "even-schedule",
        "Not the paper's: the even schedule cuts delay",
        f"at the worst node, at load {LOAD}",
        f"from {drawn:.0f} to {even:.0f} slots",
        even < drawn,
        drawn,
        even,
    )
