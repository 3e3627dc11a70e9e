"""The Compose file, and the runner and agents that run inside it. No container is started here."""

import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import yaml

from mwncast_node.cli.main import run
from mwncast_node.lab.testbed import agent, compose_runner
from mwncast_node.lab.testbed.compose import compose_file
from mwncast_node.lab.testbed.copies import sha256
from mwncast_node.lab.testbed.nodes import arguments
from mwncast_node.lab.testbed.run import RunSetup, run_testbed
from mwncast_node.planning.files import parse_topology
from mwncast_node.protocol.settings import SendOptions
from tests.testbed.helpers import HOSTILE, ROOT, network

ODD = network({("s", name): 0.5 for name in [*HOSTILE, "no", "testbed", "a: b #c"]})


def written(topology):
    return compose_file(RunSetup(options=SendOptions(topology=topology, channels=1)))


def test_the_checked_in_file_is_what_the_command_writes(capfd):
    assert run(["testbed", "compose", str(ROOT / "examples" / "paper.csv")]) == 0
    assert capfd.readouterr().out == (ROOT / "docker-compose.yml").read_text()


def test_nodes_are_unprivileged_on_an_internal_network():
    project = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    assert [(name, each["internal"]) for name, each in project["networks"].items()] == [("air", True)]
    assert project["services"].pop("testbed")["network_mode"] == "none"
    assert list(project["services"]) == ["s", "r1", "r2", "r3"]
    for node in project["services"].values():
        assert (node["user"], node["networks"], node["cap_drop"]) == ("10001:10001", ["air"], ["ALL"])


def test_names_stay_text():
    services = yaml.safe_load(written(ODD))["services"]
    assert all("$" not in word.replace("$$", "") for each in services.values() for word in each["command"])
    table = "".join(services.pop("testbed")["command"]).replace("$$", "$")
    assert parse_topology(table.encode(), "table.toml") == ODD
    names = [service["command"][1].replace("$$", "$") for service in services.values()]
    assert names == [f"--name={name}" for name in ("s", *ODD.receivers)]


def test_a_large_table_fits_the_limit_on_one_argument():
    names = [f"{'node' * 10}{at}" for at in range(60)]
    links = {(a, b): 0.5 + at / 1000 for at, a in enumerate(["s", *names]) for b in names if a != b}
    pieces = yaml.load(written(network(links)), yaml.CSafeLoader)["services"]["testbed"]["command"]
    assert max(len(piece.encode()) for piece in pieces) < 128 * 1024 < sum(map(len, pieces))
    assert parse_topology("".join(pieces).encode(), "table.toml").links == network(links).links


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["docker-compose", "docker compose"])
def test_compose_itself_accepts_the_file(tool, tmp_path):
    words = tool.split()
    if not shutil.which(words[0]) or subprocess.run([*words, "version"], capture_output=True).returncode:
        pytest.skip(f"{tool} is not installed")
    (tmp_path / "docker-compose.yml").write_text(written(ODD))
    checked = subprocess.run([*words, "config", "--services"], cwd=tmp_path, capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert len(checked.stdout.split()) == len(ODD.receivers) + 2


def test_the_runner_runs_nodes_through_their_agents(tmp_path, payload, daemons):
    setup = RunSetup(options=SendOptions(topology=network({("s", "a"): 0.8})), source_flags=["--rate=10M"])
    stop = threading.Event()
    # The path of a Unix socket is limited to about 100 bytes, which pytest's folders may pass.
    with TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
        shared, agents = Path(folder), []
        for node, flags in zip(setup.deployment.nodes, setup.flags(), strict=True):
            copy = shared / "copies" / node.label
            command = arguments(node, shared / "tables", copy, (), [*daemons.flags, *flags])
            agents.append(pool.submit(agent.serve, node.label, command, stop, shared))
        try:
            with compose_runner.AgentServer(shared) as agent_server:
                agent_server.await_agents(setup.deployment.nodes, stop)
                lines = [each.fileno() for each in agent_server.connections.values()]
                engine = partial(compose_runner.ComposeEngine, agent_server=agent_server)
                outcome = run_testbed(setup, [payload], tmp_path / "out", engine=engine)
            assert not any(each.done() for each in agents)
            # As the end of the runner's process would.
            for line in lines:
                os.close(line)
            assert [each.result(60) for each in agents] == [0, 0]
        finally:
            stop.set()
        assert not list(shared.rglob(payload.name))
    assert outcome.ok
    assert sha256(tmp_path / "out" / "a" / payload.name) == sha256(payload)
