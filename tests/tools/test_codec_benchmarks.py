"""The codec's and the tree's benchmarks still run. Each checks its own bytes; no figure is judged."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.daemons import environment


def tool(name, *arguments):
    command = [sys.executable, "-m", f"tools.{name}", *arguments]
    return subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment(), text=True)


def test_the_codec_benchmark_runs():
    results = json.loads(tool("bench_codec", "--quick", "--json", "--only", "peers", "windows", "lags"))
    for part in ("peers", "windows", "lags"):
        figures = [figure for row in results[part]["table"].values() for figure in row.values()]
        assert figures and min(figures) > 0


@pytest.mark.slow
def test_the_tree_benchmark_runs():
    assert tool("bench_tree", "--files", "20", "--runs", "1").count("of the goodput") == 2
