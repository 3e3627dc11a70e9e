"""Whole runs of real daemons on one 802.11 channel: the built-in one, and ns-3's."""

import json
import sys
from contextlib import ExitStack
from subprocess import PIPE, Popen

import pytest

from mwncast_node.cli.main import run
from mwncast_node.emulation.phy import Air, carried_rate
from mwncast_node.errors import TransferError
from mwncast_node.lab.testbed.ns3 import build, channel
from mwncast_node.planning.files import save_topology
from mwncast_node.planning.model import LinkChange
from tests.testbed.helpers import network

ONE = network({("s", "a"): 0.8})
LINE = network({("s", "a"): 0.9, ("a", "b"): 0.9})


@pytest.fixture
def testbed(tmp_path, payload):
    def launch(topology, *flags):
        save_topology(topology, table := tmp_path / "table.toml")
        code = run(["testbed", "run", str(table), str(payload), "--out", str(tmp_path / "out"), *flags])
        report = tmp_path / "out" / "report.json"
        return code, report.exists() and json.loads(report.read_text())

    return launch


@pytest.fixture
def ns3():
    if reason := channel.obstacle():
        pytest.skip(reason)


@pytest.mark.slow
def test_emulating_daemons_share_the_air(testbed):
    code, report = testbed(LINE, "--phy=2", "--fading")
    assert code == 0 and (report["phy"], report["fading"], report["air"]) == (2, True, None)
    # Every byte crosses the one channel twice.
    assert report["seconds"] > 2 * 8 * report["bytes"] / carried_rate(2)


@pytest.mark.slow
def test_ns3_carries_two_hops_and_counts_their_air(ns3, testbed, tmp_path, capfd):
    code, report = testbed(LINE, "--engine=ns3", "--fading")
    assert code == 0 and report["measured"] and report["phy"] == 6
    air = report["air"]
    used = {(use["sender"], use["kind"]): use["seconds"] for use in air["sent"]}
    assert min(used["s", "symbol"], used["a", "symbol"]) > 8 * report["bytes"] / 6e6
    assert used["s", "announce"] and used["b", "report"]
    control = sum(seconds for (_, kind), seconds in used.items() if kind != "symbol")
    assert air["control_share"] == pytest.approx(control / air["seconds"], rel=0.01)
    assert "to the last copy" in capfd.readouterr().out
    assert "Kind of frame" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_ns3_applies_timed_events_and_its_queue_drops(ns3, testbed):
    fading_out = network({("s", "a"): 1.0}, changes=(LinkChange(0.2, "s", "a", 0.0),))
    code, report = testbed(fading_out, "--engine=ns3", "--phy=1", "--rate=5M", "--give-table", "--timeout=2")
    assert code == 1 and not report["measured"] and not report["nodes"]["a"]["ok"]
    assert report["air"]["dropped"]["s"] > 100


SLEEPER = """
import select, threading, time
def timed(wait):
    start = time.monotonic()
    wait()
    return time.monotonic() - start
def compute():
    start = time.process_time()
    while time.process_time() < start + 0.5:
        pass
print(*map(timed, [
    lambda: time.sleep(0.1), lambda: select.select([], [], [], 0.1), lambda: select.epoll().poll(0.1),
    lambda: threading.Event().wait(0.1), compute,
]))
"""


@pytest.mark.slow
def test_the_clock_runs_while_a_node_waits_and_not_while_it_computes(ns3):
    with ExitStack() as cleanup:
        air = channel.Channel(ONE, Air(), 0, cleanup)
        with Popen(
            air.hosts["a"].command(air.on_clock([sys.executable, "-c", SLEEPER])), stdout=PIPE
        ) as node:
            *waits, computing = map(float, node.stdout.read().split())
    assert len(waits) == 4 and all(0.0999 < wait < 0.15 for wait in waits)
    assert computing < 0.1


@pytest.mark.slow
def test_a_simulator_that_fails_says_why(ns3, monkeypatch):
    monkeypatch.setattr(channel, "describe", lambda *_: "nonsense ")
    with ExitStack() as cleanup, pytest.raises(TransferError, match="cannot read the description"):
        channel.Channel(ONE, Air(), 0, cleanup)


def test_without_ns3_the_error_says_what_to_install(testbed, monkeypatch, capfd):
    monkeypatch.setattr(build, "missing", lambda: "ns-3")
    assert testbed(ONE, "--engine=ns3")[0] == 2
    assert "apt-get install g++ libns3-dev" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("topology", "flags", "message"),
    [
        (ONE, ["--fading"], "--fading needs --phy"),
        (ONE, ["--phy=6", "--no-feedback"], "give --rate"),
        (ONE, ["--measure", "--give-table"], "cannot go with --give-table"),
        (network({("s", "a"): 0.8}, burst=5), ["--engine=ns3"], "no burst losses"),
    ],
)
def test_mistakes(testbed, capfd, topology, flags, message):
    assert testbed(topology, *flags)[0] == 2
    assert message in capfd.readouterr().err
