"""`mwncast plan` and `mwncast topology random`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mwncast_node.cli.options import Channels, JsonFlag, MediumName, PlannerChoice, PlannerName
from mwncast_node.errors import InputError
from mwncast_node.text import listing, printable

if TYPE_CHECKING:
    from mwncast_node.planning.summary import PlanSummary

commands = typer.Typer()
topologies = typer.Typer(help="Make topology files.", no_args_is_help=True, rich_markup_mode=None)

ROWS_SHOWN = 20
PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@commands.command()
def plan(
    topology: Annotated[
        str,
        typer.Argument(metavar="TOPOLOGY", help="A table, TOML, mesh data or a graph; - for standard input."),
    ],
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="The source. [default: the file's]")
    ] = None,
    channels: Channels = None,
    medium: MediumName = None,
    planner: PlannerName = PlannerChoice.optimal,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plan, as .png, .svg or .pdf.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Work out who should relay and when, and the capacity that gives."""
    from mwncast_node.planning.files import load_topology, parse_topology
    from mwncast_node.planning.formats.encoding import read_stream
    from mwncast_node.planning.summary import summarize

    if plot and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"--plot {plot} must end in .png, .svg or .pdf")
    if topology != "-":
        table = load_topology(topology, source)
    elif sys.stdin is None or sys.stdin.isatty():
        raise InputError("- stands for a topology piped to standard input, and there is none")
    else:
        table = parse_topology(read_stream(sys.stdin.buffer, "standard input"), "standard input", source)
    summary = summarize(
        table,
        (table.channels or 2) if channels is None else channels,
        planner.value,
        medium.value if medium else "separate",
    )

    if plot:
        from mwncast_node.lab.plan_plot import draw_plan

        draw_plan(summary, plot)
    if summary.plan.unreachable:
        _print(f"mwncast: {_why_unreachable(summary)}", err=True)
    _print(json.dumps(summary.as_json()) if as_json else "\n".join(_describe(summary)))


@topologies.command("random")
def random_topology(
    nodes: Annotated[int, typer.Option(metavar="N", help="Receivers, beside the source.")],
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same cell.")] = 0,
    edge_prp: Annotated[float, typer.Option(metavar="PRP", help="PRP at distance 1.")] = 0.3,
    exponent: Annotated[float, typer.Option(metavar="ALPHA", help="Path loss exponent.")] = 3.0,
    radius: Annotated[float, typer.Option(metavar="R", help="Radius of the cell.")] = 1.0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .toml file. [default: standard output]")
    ] = None,
) -> None:
    """Scatter nodes on a disc around the source, with Rayleigh fading on every link."""
    from mwncast_node.planning.cells import random_cell
    from mwncast_node.planning.files import save_topology
    from mwncast_node.planning.formats.writing import as_edge_list

    cell = random_cell(nodes, seed, edge_prp, exponent, radius)
    if out is None or str(out) == "-":
        typer.echo(as_edge_list(cell), nl=False)
    else:
        save_topology(cell, out)


commands.add_typer(topologies, name="topology")


def _print(text: str, err: bool = False) -> None:
    """Print, escaping any character that the terminal's encoding lacks."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def _why_unreachable(summary: "PlanSummary") -> str:
    names = listing(summary.plan.unreachable, ROWS_SHOWN)
    if summary.channels == 1:
        return f"cannot reach {names}: no link from the source, and relaying needs a second channel"
    return f"cannot reach {names}: no link from the source, or from a node that hears it and may relay"


def _describe(summary: "PlanSummary") -> Iterator[str]:
    plan, table = summary.plan, summary.topology
    channels = f"{summary.channels} channel{'s' * (summary.channels > 1)}"
    cause = {
        "unreachable": "out of reach",
        "link": "no better path from the source",
        "air_time": "relays' air time" if summary.channels > 1 else "no channel to relay on",
    }[summary.limit]
    where = "a shared medium" if summary.medium == "shared" else f"{channels}, {summary.planner} planner"
    facts = [("capacity", f"{summary.capacity:.4f} packets a slot on {where}")]
    if summary.medium == "shared" and plan.capacity:
        facts.append(("frames a packet", f"{1 / plan.capacity:.3f}"))
    if plan.unreachable and plan.capacity:
        facts.append(("for those in reach", f"{plan.capacity:.4f}"))
    if plan.upper_bound is not None:
        facts.append(("not proved best", f"no plan gives more than {plan.upper_bound:.4f}"))
    facts.append(("source alone", f"{summary.single_hop_capacity:.4f}"))
    if summary.one_more_channel is not None:
        facts.append(("one more channel", f"{summary.one_more_channel:.4f}"))
    facts.append(("limited by", f"{listing(summary.limited_by)} ({cause})"))
    yield from (f"{label:<20}{text}" for label, text in facts)

    yield "\n share  sending"
    sets = sorted(plan.sets, key=lambda chosen: -chosen.share)
    for chosen in sets[:ROWS_SHOWN]:
        senders = chosen.relays if chosen.silent else (table.source, *chosen.relays)
        yield f"{chosen.share:.4f}  {listing(senders, most=summary.channels)}"
    yield from _more(len(sets), "sets")

    yield "\ncapacity  from source  air time  node"
    times = summary.air_times()
    nodes = sorted(table.receivers, key=lambda node: (round(plan.capacities[node], 4), node not in times))
    for node in nodes[:ROWS_SHOWN]:
        sending = f"{times[node]:.4f}" if node in times else ""
        direct = table.prp(table.source, node)
        yield f"{plan.capacities[node]:8.4f}  {direct:11.4f}  {sending:>8}  {printable(node)}"
    yield from _more(len(nodes), "nodes")


def _more(count: int, what: str) -> list[str]:
    return [f"and {count - ROWS_SHOWN} more {what}; --json lists all"] if count > ROWS_SHOWN else []
