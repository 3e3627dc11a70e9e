"""`mwncast analyze`: loss, delay and decoding cost on one link."""

import json
import math
from typing import Annotated

import typer

from mwncast_node.cli.options import CodingChoice, JsonFlag
from mwncast_node.units import parse_speed


def analyze(
    capacity: Annotated[float, typer.Option(metavar="C", help="The link's PRP, or an equivalent capacity.")],
    speed: Annotated[str, typer.Option(metavar="V", help="Packets a slot, as 0.55 or 11/20.")],
    window: Annotated[int, typer.Option(metavar="W", help="Packets in the window.")],
    coding: Annotated[CodingChoice, typer.Option(help="dense is the paper's.")] = CodingChoice.dense,
    as_json: JsonFlag = False,
) -> None:
    """Work out the exact loss on one link, beside the paper's loss, delay and decoding cost."""
    from mwncast_node.analysis.exact import exact_loss
    from mwncast_node.analysis.paper import paper_cost, paper_delay, paper_loss

    exact_speed = parse_speed(speed)
    rate = float(exact_speed)
    loss = exact_loss(capacity, exact_speed, window, coding.value)
    load = rate / capacity if capacity else math.inf
    estimate = paper_loss(capacity, rate, window)
    delay, cost = paper_delay(capacity, rate), paper_cost(capacity, rate, window)
    if load >= 1 and capacity < 1:
        typer.echo(
            "mwncast: the speed is not below the capacity, so no window makes the loss small", err=True
        )

    if as_json:
        result = {"capacity": capacity, "speed": rate, "window": window, "coding": coding.value, "loss": loss}
        figures = {"load": load, "loss_paper": estimate, "delay_paper": delay, "cost_paper": cost}
        # JSON has no infinity.
        typer.echo(json.dumps(result | {key: x if math.isfinite(x) else None for key, x in figures.items()}))
        return
    paper = "paper's" if coding is CodingChoice.dense else "paper's, for dense coding:"
    for label, value, unit in (
        ("load", load, ""),
        (f"exact loss, {coding.value} coding", loss, ""),
        (f"{paper} loss estimate", estimate, ""),
        (f"{paper} bound on mean delay", delay, " slots"),
        (f"{paper} bound on decoding cost", cost, " operations a packet"),
    ):
        shown = f"{value:.4g}{unit}" if math.isfinite(value) else "unbounded"
        typer.echo(f"{label:<{len(paper) + 26}}{shown}")
