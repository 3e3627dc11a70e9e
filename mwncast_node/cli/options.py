"""Options that several commands share, and the parsers for their values."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from mwncast_node.units import parse_speed

__all__ = ["parse_speed"]


def flag(name: str, meaning: str, metavar: str | None = None) -> Any:
    """An option that can also be set by the environment variable MWNCAST_<FLAG>."""
    variable = "MWNCAST_" + name.removeprefix("--").replace("-", "_").upper()
    return typer.Option(name, help=meaning, metavar=metavar, envvar=variable, show_envvar=False)


class PlannerChoice(StrEnum):
    optimal = "optimal"
    greedy = "greedy"


class ScheduleChoice(StrEnum):
    even = "even"
    random = "random"


class CodingChoice(StrEnum):
    dense = "dense"
    systematic = "systematic"


JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]

Channels = Annotated[int | None, flag("--channels", "Channels, the source's included. [default: 2]", "K")]
Window = Annotated[int | None, flag("--window", "Packets in the window. [default: chosen]", "W")]
Speed = Annotated[str | None, flag("--speed", "Packets a slot, as 0.55 or 11/20. [default: chosen]", "V")]
Load = Annotated[float | None, flag("--load", "Speed as a fraction of capacity.", "RHO")]
PlannerName = Annotated[PlannerChoice, flag("--planner", "greedy is the paper's.")]
ScheduleName = Annotated[ScheduleChoice, flag("--schedule", "random is the paper's.")]
CodingName = Annotated[CodingChoice | None, flag("--coding", "dense is the paper's. [default: chosen]")]
TargetLoss = Annotated[
    float | None, flag("--target-loss", "Most packets the worst node may lose before repair.", "FRACTION")
]

Name = Annotated[str | None, flag("--name", "This node's name. [default: host name; s for a source]", "NAME")]
Interface = Annotated[
    str | None, flag("--interface", "Interface name, address or subnet. [default: loopback]", "WHERE")
]
Group = Annotated[str, flag("--group", "Multicast group of the first channel, IPv4 or IPv6.", "ADDRESS")]
Port = Annotated[int, flag("--port", "UDP port.", "PORT")]
Ttl = Annotated[int | None, flag("--ttl", "Multicast TTL. [default: 1; 0 on loopback]", "HOPS")]
Emulate = Annotated[Path | None, flag("--emulate", "Drop frames as this topology's links would.", "TOPOLOGY")]
Seed = Annotated[int, flag("--seed", "Seed of emulated drops, coefficients and the random schedule.", "N")]
KeyFile = Annotated[Path | None, flag("--key-file", "Encrypt and authenticate with this key.", "FILE")]
Timeout = Annotated[float | None, flag("--timeout", "Give up after this long without progress.", "SECONDS")]
