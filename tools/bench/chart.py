"""The races against peers, as bars."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from tools.bench.adapters import ADAPTERS
from tools.bench.races import MB, RACES
from tools.bench.report import Results, summary


def draw(results: Results, path: Path) -> None:
    names = [name for name in results["races"] if len(RACES[name].tools) > 1] or list(results["races"])
    rows = math.ceil(len(names) / 2)
    figure = Figure(figsize=(10, 0.4 + 2.2 * rows), layout="constrained")
    for number, name in enumerate(names, 1):
        race, axes = results["races"][name], figure.add_subplot(rows, 2, number)
        runs = {tool: summary(results, name, tool) for tool in race["tools"]}
        runs = {tool: each for tool, each in runs.items() if math.isfinite(each.seconds)}
        titles = [ADAPTERS[tool].title for tool in runs]
        colours = ["tab:blue" if tool.startswith("mwncast") else "silver" for tool in runs]
        bars = axes.barh(titles, [each.seconds for each in runs.values()], color=colours)
        axes.bar_label(bars, fmt="%.2f s", padding=3)
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.set_title(f"{name}, {race['bytes'] / MB:g} MB\n{race['about']}", loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Seconds until the last receiver has the file: shorter is better", fontsize=10)
    figure.savefig(path, dpi=100)
