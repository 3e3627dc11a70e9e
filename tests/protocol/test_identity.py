"""The source counts hosts, whatever they are called and however often they join."""

from functools import partial

import pytest

from mwncast_node.protocol.source.send_queue import PipeQueue
from tests.scenario import PAPER, Scenario, content


@pytest.mark.parametrize("how", ["killed", "stopped"])
@pytest.mark.parametrize("third_at", [0.6, 2, 11.5])
def test_a_clone_is_not_taken_for_its_namesake_restarted(how, third_at):
    scenario, data = Scenario(), content(2_000_000)
    for label in "ab":
        scenario.node("clone", label=label)
    scenario.source(data, expect=2, rate=1e6)
    end = {
        "killed": partial(scenario.network.remove, "b"),
        "stopped": partial(scenario.machines["b"].stop, "no", 0.5),
    }
    scenario.network.at(0.5, end[how])
    scenario.network.at(third_at, partial(scenario.node, "clone", label="c"))
    result = scenario.run()
    assert not result.ok and not scenario.events("restarted")
    assert sorted(node.ok for node in result.nodes.values()) == [False, True, True]


@pytest.mark.parametrize("back_at", [0.6, 2, 11.5])
def test_a_clone_that_restarts_is_told_from_its_namesakes(back_at):
    scenario, data = Scenario(), content(2_000_000)
    for label in "abc":
        scenario.node("clone", label=label)
    scenario.source(data, expect=3, rate=1e6)
    scenario.network.at(0.5, partial(scenario.network.remove, "b"))
    scenario.network.at(back_at, partial(scenario.node, "clone", label="b"))
    result = scenario.run()
    assert result.ok, result.error
    assert len(result.nodes) == 3


def test_a_host_that_joins_again_after_finishing_counts_once():
    scenario, data = Scenario(), content(10_000)
    scenario.node("a")
    scenario.source(data, expect=2, wait=0.2)
    scenario.network.at(2, partial(scenario.node, "a"))
    assert scenario.run().error == "only 1 of 2 expected nodes joined"


def test_a_host_that_restarts_while_the_source_waits_does_not_make_up_the_number():
    scenario, data = Scenario(), content(10_000)
    scenario.node("a")
    scenario.source(data, expect=2)
    scenario.network.at(1, partial(scenario.node, "a"))
    scenario.network.at(20, partial(scenario.node, "b"))
    assert scenario.run().ok
    assert scenario.events("started")[0][0] > 20


def test_two_processes_that_run_side_by_side_on_one_host_both_count():
    scenario, data = Scenario(), content(10_000)
    for label in "ab":
        scenario.node("twin", label=label, host=7)
    scenario.source(data, expect=2)
    assert len(scenario.run().nodes) == 2
    assert scenario.events("started")[0][0] < 1
    scenario.assert_exact(data)


@pytest.mark.parametrize(("namesakes", "ok"), [(1, True), (2, False)])
def test_a_node_that_gives_no_host_is_known_by_its_name_only_if_that_is_unique(namesakes, ok):
    scenario, data = Scenario(), content(1_000_000)
    for label in "ab"[:namesakes]:
        scenario.node("old", label=label, host=0)
    scenario.source(data, expect=namesakes, rate=2e6)
    scenario.network.at(0.5, partial(scenario.network.remove, "a"))
    scenario.network.at(1, partial(scenario.node, "old", label="c", host=0))
    assert scenario.run().ok == ok


@pytest.mark.parametrize("key", [None, bytes(32)], ids=["plain", "keyed"])
@pytest.mark.parametrize("size", [0, 400_000])
def test_a_host_that_has_finished_a_stream_waits_for_the_next(key, size):
    scenario, partitions = Scenario(key=key), [content(size, 1), content(400_000, 2)]

    def send(data):
        scenario.source(pipe := PipeQueue(), expect=2)
        pipe.write(data, scenario.network.now)
        pipe.close()

    for name in ("quick", "slow"):
        scenario.node(name, stream=True)
    slow = scenario.outlets["slow"]
    slow.backlog = 1 << 30
    send(partitions[0])
    scenario.network.run(12, lambda: scenario.result("quick"))
    assert scenario.outlets["quick"].data == partitions[0]
    scenario.node("quick", stream=True)
    scenario.network.run(12)
    slow.backlog = 0
    scenario.network.run(20, lambda: scenario.result("s") and scenario.result("slow"))
    assert scenario.result("s").ok and slow.data == partitions[0]
    scenario.node("slow", stream=True)
    send(partitions[1])
    assert scenario.run().ok
    assert scenario.outlets["quick"].data == scenario.outlets["slow"].data == partitions[1]


@pytest.mark.parametrize("down", [0.3, 3, 8])
def test_nodes_that_finished_and_stayed_tell_a_restarted_source_that_they_have_it(down):
    scenario, data = Scenario(PAPER), content(200_000)
    for name in ("r1", "r2"):
        scenario.node(name, relay=True)
    scenario.source(data, topology=PAPER, wait=0.1)
    scenario.network.at(2, partial(scenario.network.remove, "s"))
    scenario.network.at(2 + down, partial(scenario.node, "r3"))
    scenario.network.at(2 + down, partial(scenario.source, data, topology=PAPER))
    result = scenario.run()
    assert result.ok, result.error
    assert scenario.events("started")[-1][0] < 4 + down
    scenario.assert_exact(data)
