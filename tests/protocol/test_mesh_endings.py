"""The source of a mesh leaves out no node that it could serve, and ends whatever has become of them."""

from itertools import pairwise
from random import Random

import pytest
from msgspec.structs import replace

from mwncast_node.planning.cells import line
from mwncast_node.protocol.receiver.session import Session
from mwncast_node.protocol.source.depth import OLDER_NODES_TIME
from mwncast_node.protocol.source.send_queue import LiveQueue
from mwncast_node.protocol.wire.frames import Beacon, Kind, Subtree, pack, parse_one
from tests.paths import Tap
from tests.scenario import Scenario, content, deliver, table


@pytest.mark.parametrize("kind", [Kind.PIPE, Kind.DATAGRAMS])
def test_a_live_stream_is_read_to_its_end_after_every_node_has_gone(kind):
    scenario, queue = Scenario(line(3)), LiveQueue(kind, 0.5)
    scenario.nodes("all", stream=True)
    scenario.source(queue, expect=3, rate=10e6, medium="shared")
    for at in range(40):
        scenario.feed(queue, 3 + at, content(3000))
    scenario.feed(queue, 43)
    scenario.network.at(5, lambda: [scenario.network.remove(name) for name in ("n1", "n2", "n3")])
    assert not scenario.run(60).ok
    assert scenario.events("mesh")


def test_a_summary_that_names_no_needy_member_does_not_hide_those_that_have_gone():
    tap = Tap("s")
    scenario = Scenario(line(3), path=tap)
    network = scenario.network
    scenario.nodes("all")
    scenario.source(content(4_000_000), expect=3, rate=10e6, medium="shared")
    network.run(4)
    heard = (parse_one(datagram) for sender, _, datagram in reversed(tap.heard) if sender == "n1")
    last = next(frame for frame in heard if isinstance(getattr(frame, "body", None), Beacon))
    stale = pack(replace(last, body=replace(last.body, subtree=Subtree(slowest=7))))

    def repeat():
        if source := network.endpoints.get("s"):
            deliver(source, 0, [stale], network.now)
            network.at(network.now + 0.05, repeat)

    for name in ("n1", "n2", "n3"):
        network.remove(name)
    repeat()
    assert not any(node.ok for node in scenario.run(60).nodes.values())


def test_an_older_node_that_is_slower_to_report_than_the_deepest_is_still_served(monkeypatch):
    links = table(line(4).links | {("n1", "old"): 0.9})
    scenario, data = Scenario(links), content(200_000)
    true_report = Session.next_report

    def next_report(session, counts):
        report = true_report(session, counts)
        return replace(report, revision=1) if report.name == "old" else report

    monkeypatch.setattr(Session, "next_report", next_report)
    for name in ("n1", "n2", "n3", "n4"):
        scenario.node(name, relay=True)
    scenario.network.at(0.6 * OLDER_NODES_TIME, lambda: scenario.node("old"))
    scenario.source(data, topology=links, rate=10e6, wait=2)
    assert scenario.run().ok
    scenario.assert_exact(data)
    assert scenario.events("mesh")


def slow_line(seed):
    """Up to ten weak hops, on which news takes longer than the usual timeouts."""
    draw = Random(seed)
    names = ["s", *(f"n{at}" for at in range(1, draw.randint(6, 10) + 1))]
    links = table({pair: draw.uniform(0.45, 0.9) for pair in pairwise(names)})
    scenario, data = Scenario(links, seed, sparse=True), content(100_000)
    scenario.nodes("all")
    scenario.source(data, expect=len(names) - 1, rate=draw.choice([200e3, 400e3]), medium="shared", wait=120)
    return scenario, data


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))]
)
def test_nobody_gives_up_on_a_slow_deep_mesh(seed):
    scenario, data = slow_line(seed)
    result = scenario.run(900)
    assert result.ok, result.error
    scenario.assert_exact(data)


def test_every_node_of_a_slow_deep_mesh_notices_that_the_source_has_died():
    scenario, _ = slow_line(0)
    scenario.network.run(100, lambda: scenario.events("started"))
    scenario.network.remove("s")
    scenario.run(420)
    assert {scenario.result(name).error for name in scenario.emulate.receivers} == {
        "the source s went silent"
    }
