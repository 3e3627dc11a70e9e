"""The six figures, drawn from their points."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from mwncast_node.lab.reproduction.experiments import LOAD, VARIANTS, WINDOW
from mwncast_node.lab.reproduction.points import LINK_PRP, LOSS_LIMIT, Point
from mwncast_node.lab.reproduction.series import Data, by_size, column, countable, distinct, where

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#666666"
COLOURS = (BLUE, RED, GREEN)

THROUGHPUT = "throughput (packets a slot)"
LOSS = "packets lost (share)"

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e6e6e6",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "lines.markersize": 4,
    "lines.linewidth": 1.3,
}


def draw(name: str, data: Data, path: Path) -> None:
    painter, panels = _PAINTERS[name]
    with rc_context(_STYLE):
        figure = Figure(figsize=(min(5.5 * panels, 10.5), 4), layout="constrained")
        axes = [figure.add_subplot(1, panels, place + 1) for place in range(panels)]
        painter(data, *axes)
        for panel in axes:
            panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2 if panels > 1 else 3)
        figure.savefig(path, dpi=96, metadata={"Software": None}, pil_kwargs={"optimize": True})


def _line(panel: Axes, points: Sequence[Point], x: str, y: str, form: str, colour: str, label: str) -> None:
    panel.plot(column(points, x), column(points, y), form, color=colour, label=label)


def _log_x(panel: Axes, ticks: Sequence[float]) -> None:
    panel.set_xscale("log")
    panel.set_xticks(ticks)
    panel.xaxis.set_major_formatter(ScalarFormatter())
    panel.xaxis.set_minor_formatter(NullFormatter())


def _log_delay(panel: Axes) -> None:
    panel.set(ylabel="mean decoding delay (slots)", yscale="log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(NullFormatter())


def _log_loss(panel: Axes) -> None:
    """A logarithmic scale with a place for 0."""
    panel.set_yscale("symlog", linthresh=1e-5, linscale=0.5)
    panel.set_ylim(-2e-6, 1)
    panel.axhline(LOSS_LIMIT, color=GREY, linewidth=0.8, linestyle="--")


def _schemes(data: Data) -> list[tuple[list[Point], str, str, str]]:
    """Points, form, colour and label of both schemes, without and with relays."""
    return [
        (where(data["mwncast"], channels=1), "o--", BLUE, "MWNC, K = 1"),
        (where(data["rlnc"], channels=1), "s--", RED, "RLNC, K = 1"),
        (where(data["mwncast"], channels=2), "o-", BLUE, "MWNCast, K = 2"),
        (where(data["rlnc"], channels=2), "s-", RED, "cooperative RLNC, K = 2"),
    ]


def _throughput_size(data: Data, *panels: Axes) -> None:
    sizes = distinct(data["mwncast"], "nodes")
    top = 1.05 * column(data["mwncast"], "capacity").max()
    for k, panel in enumerate(panels, 1):
        moving, blocks = where(data["mwncast"], channels=k), where(data["rlnc"], channels=k)
        panel.plot(sizes, by_size(moving, "capacity"), ":", color=GREY, label="capacity")
        if k == 1:
            panel.plot(sizes, by_size(data["anc"], "throughput"), "^-", color=GREEN, label="ANC")
        names = ("MWNC", "RLNC") if k == 1 else ("MWNCast", "cooperative RLNC")
        panel.plot(sizes, by_size(moving, "throughput"), "o-", color=BLUE, label=names[0])
        panel.plot(sizes, by_size(blocks, "throughput"), "s-", color=RED, label=names[1])
        panel.set(title=f"K = {k}, window or block {WINDOW}", xlabel="receivers", ylim=(0, top))
        _log_x(panel, sizes)
    panels[0].set_ylabel(THROUGHPUT)


def _delay_throughput(data: Data, cell: Axes, link: Axes) -> None:
    for points, form, colour, label in _schemes(data):
        _line(cell, points, "throughput", "delay_mean", form, colour, label)
        at, low, high = (column(points, name) for name in ("throughput", "delay_mean", "worst_delay_mean"))
        cell.vlines(at, low, high, color=colour, linewidth=3, alpha=0.25)
    title = f"{data['mwncast'][0].nodes} receivers: their mean, with a bar up to the worst"
    cell.set(title=title, xlabel=THROUGHPUT)
    _log_delay(cell)

    slack = 1 / (1 - column(data["link"], "load"))
    link.plot(slack, column(data["link"], "delay_paper"), "-", color=GREY, label="the paper's bound")
    link.plot(slack, column(data["link"], "delay_mean"), "o-", color=BLUE, label="simulated")
    link.set(title=f"One link of PRP {LINK_PRP}", xlabel="1 / (1 − load)")
    _log_delay(link)
    _log_x(link, (2, 5, 10, 20))


def _loss_window(data: Data, windows: Axes, cells: Axes) -> None:
    for load, colour in zip(distinct(data["windows"], "load"), COLOURS, strict=True):
        points = where(data["windows"], load=load)
        _line(windows, points, "window", "loss", "o", colour, f"simulated, load {load}")
        _line(windows, points, "window", "loss_paper", ":", colour, "")
        _line(windows, points, "window", "loss_exact", "-", colour, "")
    windows.plot([], [], ":", color=GREY, label="the paper's estimate")
    windows.plot([], [], "-", color=GREY, label="exact chain")
    title = f"{data['windows'][0].nodes} receivers, K = 2"
    windows.set(title=title, xlabel="window W (packets)", ylabel=LOSS, xticks=range(0, WINDOW + 1, 4))
    _log_loss(windows)

    _line(cells, data["cells"], "nodes", "worst_loss", "x", RED, "a cell's worst node")
    _line(cells, data["cells"], "nodes", "loss", "o", BLUE, "a cell's mean")
    cells.set(title=f"W = {WINDOW}, load {LOAD}, K = 2", xlabel="receivers", ylabel=LOSS)
    _log_x(cells, distinct(data["cells"], "nodes"))
    _log_loss(cells)


def _delay_loss(data: Data, panel: Axes) -> None:
    for load, colour in zip(distinct(data["link"], "load"), COLOURS, strict=True):
        points = countable(where(data["link"], load=load))
        _line(panel, points, "loss", "delay_mean", "o-", colour, f"load {load}")
        for point in points:
            place = (point.loss or 0, point.delay_mean or 0)
            panel.annotate(str(point.window), place, (3, 3), textcoords="offset points", color=colour, size=7)
    title = f"One link of PRP {LINK_PRP}; each point is marked with its window"
    panel.set(title=title, xlabel=LOSS, xscale="log")
    _log_delay(panel)


def _complexity_throughput(data: Data, elements: Axes, payloads: Axes, link: Axes) -> None:
    for points, *look in _schemes(data):
        _line(elements, points, "throughput", "field_operations", *look)
        _line(payloads, points, "throughput", "operations", *look)
    operations = "field operations a packet"
    elements.set(title="The paper's count", xlabel=THROUGHPUT, ylabel=operations, yscale="log")
    payloads.set(title="Payloads alone", xlabel=THROUGHPUT, ylabel="multiply-adds a packet", yscale="log")

    _line(link, data["link"], "window", "cost_paper", "-", GREY, "the paper's bound")
    _line(link, data["link"], "window", "field_operations", "o-", BLUE, f"MWNC, load {LOAD}")
    _line(link, data["link-rlnc"], "window", "field_operations", "s-", RED, "RLNC")
    link.set(title=f"One link of PRP {LINK_PRP}", xlabel="window or block", ylabel=operations, yscale="log")
    _log_x(link, distinct(data["link"], "window"))


def _planner_schedule(data: Data, capacity: Axes, delay: Axes, loss: Axes) -> None:
    sizes = distinct(data["plans"], "nodes")
    for k, form in ((3, "o-"), (2, "o--")):
        for planner, colour in (("optimal", GREEN), ("greedy", BLUE)):
            means = by_size(where(data["plans"], channels=k, planner=planner), "capacity")
            capacity.plot(sizes, means, form, color=colour, label=f"{planner}, K = {k}")
    cells = len(distinct(data["plans"], "seed"))
    capacity.set(title=f"Mean of {cells} cells", xlabel="receivers", ylabel="capacity (packets a slot)")
    _log_x(capacity, sizes)

    for (planner, schedule), colour in zip(VARIANTS, COLOURS, strict=True):
        points = where(data["variants"], planner=planner, schedule=schedule)
        _line(delay, points, "speed", "worst_delay_mean", "o-", colour, f"{planner}, {schedule}")
        _line(loss, points, "speed", "worst_loss", "o-", colour, f"{planner}, {schedule}")
    title = f"Worst of {data['variants'][0].nodes} receivers, K = 2, W = {WINDOW}"
    delay.set(title=title, xlabel="speed (packets a slot)")
    _log_delay(delay)
    loss.set(title=title, xlabel="speed (packets a slot)", ylabel=LOSS)
    _log_loss(loss)


_PAINTERS: dict[str, tuple[Callable[..., None], int]] = {
    "throughput-size": (_throughput_size, 3),
    "delay-throughput": (_delay_throughput, 2),
    "loss-window": (_loss_window, 2),
    "delay-loss": (_delay_loss, 1),
    "complexity-throughput": (_complexity_throughput, 3),
    "planner-schedule": (_planner_schedule, 3),
}
