"""The race's arithmetic. `.ci/run` runs the races themselves."""

from dataclasses import asdict

import pytest

from tools.bench import report
from tools.bench.run import RunResult


def run_result(seconds):
    if seconds is None:
        return asdict(RunResult("no copy at r1"))
    return asdict(
        RunResult(None, seconds, 0.2, {"s": 100_000_000, "r1": 1_000_000}, {"s": 1.0}, {"s": 40_000_000})
    )


def light(**times):
    tools = {tool: list(map(run_result, runs)) for tool, runs in times.items()}
    return {"races": {"light": {"bytes": 50_000_000, "tools": tools}}}


def cells(table, start):
    line = next(line for line in table.splitlines() if line.startswith(f"| {start}"))
    return [cell.strip() for cell in line.strip("|").split("|")]


@pytest.mark.parametrize(
    ("udpcast", "verdict"),
    [([2.2, 2.2, 9], ["1.10× UDPcast", "no"]), ([2.2, None, None], ["2.00× UFTP", "yes"])],
)
def test_the_lead_is_over_the_faster_peers_median(udpcast, verdict):
    results = light(mwncast=[1, 2, 30], uftp=[4, 4, 4], udpcast=udpcast)
    assert cells(report.targets(results), "light")[2:] == verdict


def test_figures_are_medians_and_count_every_sender():
    row = cells(report.figures(light(mwncast=[1, 2, None])), "light")
    assert row[2:8] == ["2.00", "1.00 to never", "200", "100.0", "1.00", "0.50"]


def test_one_failure_counts_against_mwncast_and_not_against_a_peer():
    results = light(mwncast=[1, None], uftp=[1, None], udpcast=[None, None])
    assert report.failures(results) == ["light, mwncast", "light, udpcast"]
