"""Nodes die, straggle, come late and come back."""

import pytest

from mwncast_node.errors import TransferError
from tests.paths import passing
from tests.scenario import PAPER, MemoryStore, Scenario, content, star

RELAYS = ("r1", "r2")


def until_held(scenario, label, amount):
    scenario.network.run(60, lambda: scenario.machines[label].progress().done >= amount)
    return scenario.machines[label].progress().done


@pytest.mark.parametrize("seed", range(3))
def test_a_dead_relay_is_planned_around_and_named(seed):
    scenario, data = Scenario(PAPER, seed), content(5_000_000)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=PAPER, rate=20e6)
    scenario.network.at(1.0, lambda: scenario.network.remove("r2"))
    result = scenario.run()
    scenario.assert_exact(data, ["r1", "r3"])
    assert result.error == "r2 went silent"
    assert result.nodes["r2"].state == "silent"
    replanned = next(
        at for at, plan in scenario.events("plan") if at > 1 and "r2" not in plan.details["relays"]
    )
    assert replanned < 3


def test_a_silent_node_is_given_up_on_after_ten_seconds():
    scenario, data = Scenario(star(0.9, 0.9)), content(1_000_000)
    scenario.nodes()
    scenario.source(data, expect=2, rate=10e6)
    scenario.network.at(0.5, lambda: scenario.network.remove("n2"))
    assert scenario.run().error == "n2 went silent"
    assert 10 < scenario.events("silent")[0][0] < 11.5
    scenario.assert_exact(data, ["n1"])


@pytest.mark.parametrize("least", [{"min_speed": 0.5}, {"min_goodput": 5e6}])
def test_min_speed_leaves_a_straggler_behind_and_every_role_exits(least):
    scenario, data = Scenario(star(0.95, 0.15)), content(3_000_000)
    scenario.nodes()
    scenario.source(data, expect=2, rate=10e6, **least)
    result = scenario.run()
    scenario.assert_exact(data, ["n1"])
    assert result.nodes["n2"].state == "dismissed"
    assert "--min-speed" in result.error
    assert scenario.result("n2").error == "the source left this node behind"
    assert result.seconds < 8


def test_a_node_whose_disk_takes_nothing_is_left_behind():
    class Stuck(MemoryStore):
        def write(self, offset, data):
            pass

    scenario, data = Scenario(star(0.9, 0.9)), content(50_000)
    scenario.node("n1")
    scenario.node("n2", store=Stuck)
    scenario.source(data, expect=2, rate=1e6, timeout=4)
    assert scenario.run().error == "n2 made no progress for 4 s"
    scenario.assert_exact(data, ["n1"])
    assert not scenario.result("n2").ok


def test_a_nodes_own_failure_reaches_the_source():
    class Full(MemoryStore):
        def poll(self):
            raise TransferError("the disk is full")

    scenario = Scenario(star(0.9))
    scenario.node("n1", store=Full)
    scenario.source(content(50_000), expect=1)
    assert scenario.run().error == "n1 failed: the disk is full"


def test_an_expected_node_that_never_comes_is_named():
    scenario, data = Scenario(PAPER), content(100_000)
    scenario.node("r1", relay=True)
    scenario.node("r3")
    scenario.source(data, topology=PAPER, wait=1)
    assert scenario.run().error == "r2 never joined"
    scenario.assert_exact(data)


def test_receivers_notice_a_dead_source():
    scenario = Scenario(PAPER)
    scenario.nodes(RELAYS)
    scenario.source(content(3_000_000), topology=PAPER, rate=10e6)
    scenario.network.at(1.0, lambda: scenario.network.remove("s"))
    scenario.run(limit=13)
    assert {scenario.result(name).error for name in PAPER.receivers} == {"the source s went silent"}


def test_receivers_hear_that_the_source_was_interrupted():
    scenario = Scenario(PAPER)
    scenario.nodes(RELAYS)
    source = scenario.source(content(3_000_000), topology=PAPER, rate=10e6)
    scenario.network.at(1.0, lambda: source.stop("interrupted", 1.0))
    assert not scenario.run(limit=1.5).ok
    assert {scenario.result(name).error for name in PAPER.receivers} == {"the source stopped: interrupted"}


def test_after_a_silence_a_node_says_what_to_check():
    scenario = Scenario()
    scenario.node("a", timeout=8)
    scenario.run()
    assert "--interface" in scenario.events("silence", "a")[0][1].message
    assert "no source was heard for 8 s" in scenario.result("a").error


def test_a_source_that_nobody_joins_says_what_to_check():
    scenario = Scenario()
    scenario.source(content(10), timeout=3)
    assert "same interface" in scenario.run().error


@pytest.mark.parametrize("seed", range(3))
def test_a_late_node_gets_the_rest_and_then_the_start(seed):
    scenario, data = Scenario(star(0.9, 0.9), seed), content(3_000_000)
    scenario.node("n1")
    scenario.source(data, expect=1, rate=10e6)
    queue = scenario.machines["s"].queue
    scenario.network.run(60, lambda: queue.bytes >= len(data) * 3 // 8)
    scenario.node("n2")
    result = scenario.run()
    scenario.assert_exact(data)
    assert 1.3 < result.content_bytes / len(data) < 1.45


def test_a_receiver_that_is_stopped_and_started_again_is_the_same_node():
    scenario, data = Scenario(star(0.9, 0.9)), content(1_000_000)
    scenario.nodes()
    scenario.source(data, expect=2, rate=5e6)
    scenario.network.at(0.5, lambda: scenario.machines["n1"].stop("interrupted", 0.5))
    scenario.network.at(1.2, lambda: scenario.node("n1"))
    result = scenario.run()
    assert scenario.events("failed")
    assert result.ok
    assert set(result.nodes) == {"n1", "n2"}
    scenario.assert_exact(data)


def test_a_decoder_that_is_gathering_a_long_run_is_not_taken_for_stuck():
    scenario, data = Scenario(PAPER, seed=1), content(200_000)
    scenario.nodes(("r1", "r2"), timeout=20)
    scenario.source(data, topology=PAPER, rate=50e3, timeout=20)
    assert scenario.run(limit=300).ok
    scenario.assert_exact(data)


def test_a_relay_that_is_held_up_for_half_a_second_costs_no_repairs():
    scenario, data = Scenario(PAPER), content(2_000_000)
    network = scenario.network
    network.path = lambda sender, _, __, batch: [
        (1.0 - network.now if sender == "r2" and 0.5 < network.now < 1.0 else 0, batch)
    ]
    scenario.nodes(("r1", "r2"))
    scenario.source(data, topology=PAPER, rate=20e6, adapt=False, load=0.9)
    assert scenario.run().repairs == 0
    scenario.assert_exact(data)


def test_a_restarted_receiver_fetches_only_the_remainder():
    scenario, data = Scenario(PAPER), content(6_000_000)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=PAPER, rate=20e6)
    held = until_held(scenario, "r3", len(data) // 2)
    scenario.network.remove("r3")
    scenario.network.at(scenario.network.now + 5, lambda: scenario.node("r3"))
    result = scenario.run()
    assert result.ok, result.error
    assert set(result.nodes) == set(PAPER.receivers)
    scenario.assert_exact(data)
    assert scenario.result("r3").resumed >= held
    assert result.content_bytes < len(data) + (len(data) - held) + 0.1 * held


@pytest.mark.parametrize("pause", [0.1, 3])
def test_a_restarted_source_sends_only_the_remainder(pause):
    scenario, data = Scenario(PAPER), content(6_000_000)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=PAPER, rate=20e6)
    held = min(until_held(scenario, name, len(data) // 2) for name in PAPER.receivers)
    scenario.network.remove("s")
    scenario.network.at(
        scenario.network.now + pause, lambda: scenario.source(data, topology=PAPER, rate=20e6)
    )
    result = scenario.run()
    assert result.ok, result.error
    scenario.assert_exact(data)
    assert result.content_bytes < len(data) - held + 0.1 * held


def test_changed_content_is_never_mixed_with_what_was_held():
    scenario, old, new = Scenario(star(0.9)), content(1_000_000, 1), content(1_000_000, 2)
    node = scenario.node("n1", keep=True)
    scenario.source(old, expect=1, rate=10e6)
    until_held(scenario, "n1", len(old) // 2)
    source = scenario.source(new, expect=1, rate=10e6)
    scenario.network.run(30, lambda: source.result)
    assert source.result.ok
    assert scenario.copy("n1", new) == new
    assert node.latest.resumed == 0


def test_a_node_that_is_cut_off_for_a_while_catches_up():
    scenario, data = Scenario(PAPER), content(3_000_000)
    scenario.network.path = passing(lambda *ends: "r3" not in ends or not 1 < scenario.network.now < 6)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=PAPER, rate=10e6)
    assert scenario.run().ok
    scenario.assert_exact(data)
