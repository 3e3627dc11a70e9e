"""A topology as a Compose file: one service a node, and a runner that starts and checks them."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from mwncast_node.lab.testbed import compose_runner
from mwncast_node.lab.testbed.containers import DATA, IMAGE, NETWORK_FLAGS, subnet_for
from mwncast_node.lab.testbed.nodes import RUNNER_SERVICE, arguments
from mwncast_node.lab.testbed.run import RunSetup
from mwncast_node.planning.files import save_topology
from mwncast_node.planning.model import Topology

PIECE = 30_000
"""Characters of the topology in one argument, which Linux limits to 128 KiB."""


def compose_file(setup: RunSetup) -> str:
    deployment = setup.deployment
    source_flags, listener_flags = setup.flags()
    services = {}
    for node in deployment.nodes:
        flags = [*NETWORK_FLAGS, *(source_flags if node is deployment.source else listener_flags)]
        services[node.label] = arguments(
            node, compose_runner.TABLES, compose_runner.COPIES / node.label, (), flags
        )
    switches = {"--all-relays": setup.all_relays, "--measure": setup.measure}
    text = _as_text(deployment.topology)
    environment = Environment(
        loader=PackageLoader(__package__, ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["yaml"] = _quoted
    return environment.get_template("compose.yml.j2").render(
        image=IMAGE,
        data=DATA,
        subnet=subnet_for(text),
        runner=compose_runner,
        runner_service=RUNNER_SERVICE,
        services=services,
        flags=[*setup.source_flags, f"--seed={setup.seed}", *(flag for flag, on in switches.items() if on)],
        topology=[text[at : at + PIECE] for at in range(0, len(text), PIECE)],
    )


def _as_text(topology: Topology) -> str:
    """In one order, so that equal topologies give equal files."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "topology.toml"
        save_topology(replace(topology, links=dict(sorted(topology.links.items()))), path)
        return path.read_text(encoding="utf-8")


def _quoted(value: str | list[str]) -> str:
    """Compose expands $ in every value, and $$ stands for one."""
    style: dict[str, Any]
    if isinstance(value, str):
        value, style = value.replace("$", "$$"), {"default_style": "|"}
    else:
        value, style = [word.replace("$", "$$") for word in value], {"default_flow_style": True}
    return str(yaml.safe_dump(value, width=80, **style)).removesuffix("...\n").removesuffix("\n")
