"""Files between real processes on loopback."""

import hashlib

import pytest

from mwncast_node import load_topology, make_key
from tests.daemon.helpers import EMULATED, PAPER, has_exact_copy, start_paper_node

NODES = ("r1", "r2", "r3")
SINGLE_HOP = 0.4
"""r3's link from the source, which bounds whatever has no relays."""


def run_paper(daemons, file, *flags, order=(*NODES, "s")):
    """Each daemon is listening before the next is started. Returns the results, once the copies are right."""
    nodes = {}
    for name in order:
        if name == "s":
            nodes[name] = daemons.source(file, *EMULATED, "--rate", "10M", *flags).wait_for(" is on ")
        else:
            nodes[name] = start_paper_node(daemons, name)
    results = {name: node.result() for name, node in nodes.items()}
    assert all(has_exact_copy(nodes[name], file) for name in NODES)
    return results.pop("s"), results


@pytest.mark.parametrize("order", ["r1 r2 r3 s", "s r3 r2 r1", "r3 r1 s r2"])
@pytest.mark.slow
def test_relays_beat_a_single_hop_whoever_starts_first(daemons, sample, order):
    file = sample(1_500_000)
    sent, received = run_paper(daemons, file, "--topology", PAPER, "--no-adapt", order=order.split())

    assert sent["ok"] and sent["bytes"] == 1_500_000 and sent["seconds"] > 0
    assert sent["capacity"] == pytest.approx(0.602, abs=0.001)
    assert SINGLE_HOP < sent["throughput"] == sent["packets"] / sent["slots"]
    assert {name: node["ok"] for name, node in sent["nodes"].items()} == dict.fromkeys(NODES, True)
    for result in received.values():
        assert (result["ok"], result["bytes"], result["backend"]) == (True, 1_500_000, "native")
        assert result["seconds"] > 0
        assert result["files"] == sent["files"] == {file.name: hashlib.sha256(file.read_bytes()).hexdigest()}
    links = received["r3"]["links"]
    assert {sender: link["prp"] for sender, link in links.items()} == pytest.approx(
        {"s": 0.4, "r1": 0.9, "r2": 0.8}, abs=0.12
    )
    assert all(link["heard"] > 100 for link in links.values())


@pytest.mark.slow
def test_one_channel_stays_under_the_worst_link(daemons, sample):
    sent, received = run_paper(daemons, sample(1_500_000), "--topology", PAPER, "--channels", 1, "--no-adapt")
    assert sent["throughput"] < sent["capacity"] == pytest.approx(SINGLE_HOP)
    assert sent["relays"] == [] and list(received["r3"]["links"]) == ["s"]


@pytest.mark.slow
def test_measured_links_are_saved_in_a_form_that_plan_reads(daemons, sample, tmp_path):
    saved = tmp_path / "measured.csv"
    run_paper(daemons, sample(2_000_000), "--expect", 3, "--save-topology", saved)
    measured, true = load_topology(saved), load_topology(PAPER)
    assert [measured.prp("s", name) for name in NODES] == pytest.approx(
        [true.prp("s", name) for name in NODES], abs=0.12
    )
    plan = daemons.start("plan", saved, "--json").result()
    assert plan["capacity"] == pytest.approx(0.602, abs=0.08) and plan["relays"]


def test_the_portable_codec_and_sockets_work_with_the_native_ones(daemons, sample):
    file, portable = sample(100_000), {"MWNCAST_BACKEND": "portable", "MWNCAST_PORTABLE": 1}
    nodes = [
        start_paper_node(daemons, name, env=portable if name == "r1" else {}, ready=False) for name in NODES
    ]
    flags = ("--topology", PAPER, "--rate", "2M", "--coding", "dense", "--no-adapt", "--wait", 60)
    assert daemons.source(file, *EMULATED, *flags).result()["ok"]
    results = [node.result() for node in nodes]
    assert [result["backend"] for result in results] == ["portable", "native", "native"]
    assert results[2]["links"]["r1"]["heard"] > 0
    assert all(has_exact_copy(node, file) for node in nodes)


def test_only_the_right_key_gets_a_copy(daemons, sample, tmp_path):
    file, key, other = sample(200_000), tmp_path / "site.key", tmp_path / "other.key"
    make_key(key)
    make_key(other)
    wrong = daemons.receiver("wrong", "--key-file", other, ready=False)
    none = daemons.receiver("none", ready=False)
    source = daemons.source(file, "--key-file", key, "--expect", 1, "--wait", 60)
    wrong.wait_for("this node's key does not open")
    none.wait_for("this node has no --key-file")
    right = daemons.receiver("right", env={"MWNCAST_KEY_FILE": key})

    assert list(source.result()["nodes"]) == ["right"]
    assert right.result()["ok"] and has_exact_copy(right, file)
    for node, reason in ((wrong, "wrong_key"), (none, "keyed")):
        assert node.signal().result(code=1)["dropped"][reason] > 0
        assert list(node.out.iterdir()) == []


def test_nodes_that_stay_take_transfers_back_to_back(daemons, sample):
    nodes = daemons.receiver("r1", "--keep", ready=False), daemons.relay("r2", "--keep", ready=False)
    files = [sample(300_000, "first"), sample(0, "empty"), sample(300_000, "same size")]
    for file in files:
        assert daemons.source(file, "--expect", 2).result()["ok"]
    for node in nodes:
        assert node.signal().result()["transfers"] == len(files)
        copies = {path.name: path.read_bytes() for path in node.out.iterdir()}
        assert copies == {file.name: file.read_bytes() for file in files}
