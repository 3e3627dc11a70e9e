"""`mwncast source`, `relay`, `receiver` and `keygen`."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mwncast_node.cli import options as o
from mwncast_node.cli.options import flag
from mwncast_node.defaults import GROUP, PORT
from mwncast_node.errors import InputError
from mwncast_node.text import printable
from mwncast_node.units import parse_duration, parse_rate, parse_speed

if TYPE_CHECKING:
    from mwncast_node.planning.model import Topology
    from mwncast_node.protocol.settings import SendOptions


def source(
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH...", help="Files and folders, or one stream: - or udp://HOST:PORT."),
    ],
    topology: Annotated[
        Path | None, flag("--topology", "Plan from this table, not from measuring.", "FILE")
    ] = None,
    expect: Annotated[int | None, flag("--expect", "Start once this many nodes have joined.", "N")] = None,
    wait: o.Wait = None,
    rate: o.Rate = "auto",
    channels: o.Channels = None,
    window: o.Window = None,
    speed: o.Speed = None,
    load: o.Load = None,
    planner: o.PlannerName = o.PlannerChoice.optimal,
    schedule: o.ScheduleName = o.ScheduleChoice.even,
    coding: o.CodingName = None,
    target_loss: o.TargetLoss = None,
    max_delay: o.MaxDelay = None,
    no_adapt: o.NoAdapt = False,
    min_speed: o.MinSpeed = None,
    no_feedback: o.NoFeedback = False,
    loss: o.Loss = None,
    passes: o.Passes = 1,
    loop: Annotated[bool, flag("--loop", "One-way link: send again and again until stopped.")] = False,
    save_topology: Annotated[
        Path | None, flag("--save-topology", "Write the measured links here.", "FILE")
    ] = None,
    name: o.Name = None,
    interface: o.Interface = None,
    group: o.Group = GROUP,
    port: o.Port = PORT,
    ttl: o.Ttl = None,
    mtu: o.Mtu = None,
    receive_buffer: o.ReceiveBuffer = None,
    emulate: o.Emulate = None,
    seed: o.Seed = 0,
    key_file: o.KeyFile = None,
    timeout: o.Timeout = None,
    metrics_port: o.MetricsPort = None,
    metrics_address: o.MetricsAddress = "127.0.0.1",
    log_json: o.LogJson = False,
    quiet: o.Quiet = False,
    as_json: o.JsonFlag = False,
) -> None:
    """Send files, folders or a live stream to every relay and receiver that listens."""
    flags = dict(locals())
    from mwncast_node.api.sending import send
    from mwncast_node.cli.running import conclude, node_options, run_node, topology_at

    options = send_options(flags, topology_at(topology))
    if save_topology:
        _check_can_save(save_topology, no_feedback)
    result = run_node(partial(send, paths, options, node_options(flags)), flags)
    if save_topology and result.measured and result.measured.receivers:
        from mwncast_node.planning import files

        files.save_topology(result.measured, save_topology)
    conclude(result, flags)


def send_options(flags: Mapping[str, Any], topology: "Topology | None") -> "SendOptions":
    """The source's options from its flags' values, by parameter name."""
    from mwncast_node.protocol.settings import SendOptions

    least = None if flags["min_speed"] is None else parse_rate(flags["min_speed"], "--min-speed")
    plain = ("channels", "window", "load", "target_loss", "wait", "loss", "passes")
    return SendOptions(
        topology=topology,
        rate=None if flags["rate"].lower() == "auto" else parse_rate(flags["rate"]),
        speed=None if flags["speed"] is None else parse_speed(flags["speed"]),
        planner=flags["planner"].value,
        schedule=flags["schedule"].value,
        coding=flags["coding"] and flags["coding"].value,
        max_delay=None if flags["max_delay"] is None else parse_duration(flags["max_delay"], "--max-delay"),
        expect=flags.get("expect"),
        adapt=not flags["no_adapt"],
        min_speed=least if least and least <= 1 else None,
        min_goodput=least if least and least > 1 else None,
        feedback=not flags["no_feedback"],
        loop=flags.get("loop", False),
        **{name: flags[name] for name in plain},
    )


def _check_can_save(path: Path, no_feedback: bool) -> None:
    """Better to hear of this before a long transfer than after it."""
    if no_feedback:
        raise InputError("--save-topology needs the nodes' reports, so it cannot go with --no-feedback")
    existed = os.path.lexists(path)
    try:
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_NONBLOCK", 0), 0o666))
        if not existed:
            path.unlink()
    except OSError as error:
        raise InputError(f"--save-topology cannot write {path}: {error.strerror}") from None


def listener(
    context: typer.Context,
    out: Annotated[
        str | None, flag("--out", "Folder for files; - or udp://HOST:PORT for a stream.", "DIR")
    ] = None,
    keep: Annotated[bool, flag("--keep", "Stay for the next transfer.")] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace existing files that differ.")] = False,
    name: o.Name = None,
    interface: o.Interface = None,
    group: o.Group = GROUP,
    port: o.Port = PORT,
    ttl: o.Ttl = None,
    receive_buffer: o.ReceiveBuffer = None,
    emulate: o.Emulate = None,
    seed: o.Seed = 0,
    key_file: o.KeyFile = None,
    timeout: o.Timeout = None,
    trace: Annotated[bool, flag("--trace", "Add decoding delay and backlog to --json. Slower.")] = False,
    metrics_port: o.MetricsPort = None,
    metrics_address: o.MetricsAddress = "127.0.0.1",
    log_json: o.LogJson = False,
    quiet: o.Quiet = False,
    as_json: o.JsonFlag = False,
) -> None:
    """Serves as both `relay` and `receiver`, which take the same options."""
    flags = dict(locals(), mtu=None)
    from mwncast_node.api.receiving import receive, relay
    from mwncast_node.cli.running import conclude, node_options, run_node

    if context.info_name == "relay":
        start = partial(relay, out)
    elif out is not None:
        start = partial(receive, out)
    else:
        raise InputError("a receiver needs --out: a folder, or - or udp://HOST:PORT for a stream")
    start = partial(start, node_options(flags), keep=keep, overwrite=overwrite, trace=trace)
    conclude(run_node(start, flags), flags)


def keygen(file: Annotated[Path, typer.Argument(help="Where to write the key.")]) -> None:
    """Make a key for --key-file. Give every node a copy."""
    from mwncast_node.content.keys import make_key

    make_key(file)
    typer.echo(f"wrote {printable(str(file))}", err=True)
