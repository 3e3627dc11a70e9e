"""A file reaches every node, whatever its size and whatever else is on the air."""

from fractions import Fraction
from random import Random

import pytest

from mwncast_node.planning.files import load_topology
from mwncast_node.planning.planner import make_plan
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL, SYMBOL_OVERHEAD
from mwncast_node.protocol.wire.packets import HEADER_SIZE
from tests.paths import Tap, passing, thinning
from tests.scenario import PAPER, PAPER_LINKS, Scenario, content, deliver, star, table

RELAYS = ("r1", "r2")
DATA_SIZE = 1472 - SYMBOL_OVERHEAD - HEADER_SIZE


def send(topology, data, relays=(), seed=0, path=None, told=True, **options):
    scenario = Scenario(topology, seed, path)
    scenario.nodes(relays)
    knowing = {"topology": topology} if told else {"expect": len(topology.receivers)}
    scenario.source(data, **{"rate": 100e6} | knowing | options)
    result = scenario.run()
    assert result.ok, result.error
    scenario.assert_exact(data)
    return scenario, result


def test_relays_carry_the_papers_example_near_its_capacity():
    _, result = send(PAPER, content(20_000_000), RELAYS)
    assert result.capacity == pytest.approx(0.602, abs=0.01)
    assert 0.565 <= result.throughput < 0.61
    assert set(result.relays) == set(RELAYS)


def test_one_channel_is_held_to_the_weakest_link():
    scenario, result = send(PAPER, content(4_000_000), RELAYS, channels=1)
    assert 0.34 < result.throughput < 0.4
    assert not scenario.result("r1").relayed


@pytest.mark.parametrize("planner", ["optimal", "greedy"])
@pytest.mark.parametrize("schedule", ["even", "random"])
@pytest.mark.parametrize("coding", ["dense", "systematic"])
def test_every_planner_schedule_and_coding_beats_one_hop(planner, schedule, coding):
    _, result = send(PAPER, content(700_000), RELAYS, planner=planner, schedule=schedule, coding=coding)
    assert result.coding == coding
    assert result.throughput > 0.45


@pytest.mark.parametrize("told", [True, False])
def test_a_receiver_that_never_hears_the_source(told):
    hidden = table(PAPER_LINKS | {("s", "r3"): 0.0})
    scenario, _ = send(hidden, content(1_000_000), RELAYS, told=told)
    links = scenario.result("r3").links
    assert "s" not in links or links["s"].heard == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_node_behind_a_single_relay_is_heard_and_served_near_the_plan(seed):
    line = table({("s", "r"): 0.9, ("r", "far"): 0.7})
    _, result = send(line, content(1_500_000), ["r"], seed, rate=2e6)
    assert result.throughput > 0.85 * make_plan(line, 2).capacity
    assert result.nodes["far"].links["r"].prp == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("edge", [1, DATA_SIZE, 2 * DATA_SIZE, 16 * DATA_SIZE])
@pytest.mark.parametrize("offset", [-1, 0, 1])
def test_sizes_around_a_symbol_and_a_window(edge, offset):
    _, result = send(star(0.7, 0.9), content(edge + offset), window=16)
    assert result.packets == -(-(edge + offset) // DATA_SIZE)


@pytest.mark.slow
def test_exact_over_many_ring_wraps_and_past_slot_2_to_the_32():
    # Small packets, so that the decoder's ring of 16,384 wraps twice. A small window forces repairs.
    options = {"datagram": 120, "window": 5, "speed": Fraction(1, 2), "first_slot": 2**32 - 20_000}
    _, result = send(PAPER, content(2_500_000), RELAYS, rate=100e6, **options)
    assert result.packets > 2 * 16_384
    assert result.repairs > 100


def test_receivers_learn_every_setting_from_the_source():
    options = {"window": 37, "speed": Fraction(3, 7), "coding": "systematic", "schedule": "random"}
    _, result = send(PAPER, content(200_000), RELAYS, datagram=600, channels=3, seed=99, **options)
    assert (result.window, result.speed) == (37, pytest.approx(3 / 7))


def test_a_node_that_misses_the_first_second_completes():
    scenario, data = Scenario(PAPER), content(2_000_000)
    scenario.network.path = passing(lambda _, to, __: to != "r3" or scenario.network.now > 1)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=PAPER, rate=20e6, wait=0.1)
    assert scenario.run().ok
    assert scenario.events("started")[0][0] < 0.5
    scenario.assert_exact(data)


@pytest.mark.parametrize("seed", range(5))
def test_the_end_is_prompt_with_half_the_reports_lost(seed):
    lossy = thinning(lambda _, __, channel: 0.5 * (channel == REPORT_CHANNEL), seed)
    scenario, _ = send(PAPER, content(300_000), RELAYS, seed, lossy)
    last_copy = max(scenario.events("received", name)[0][0] for name in PAPER.receivers)
    assert scenario.network.now - last_copy < 1


@pytest.mark.parametrize("late", ["s", "r1", "r3"])
def test_nodes_start_in_any_order(late):
    scenario, data = Scenario(PAPER), content(100_000)
    starts = {name: lambda name=name: scenario.node(name, name in RELAYS) for name in PAPER.receivers}
    starts["s"] = lambda: scenario.source(data, topology=PAPER)
    for name, start in starts.items():
        scenario.network.at(12.0 if name == late else 0.0, start)
    assert scenario.run().ok
    scenario.assert_exact(data)


def test_junk_and_truncated_frames_are_counted_and_dropped():
    draw = Random(5)

    def spoil(sender, receiver, channel, batch):
        victim = draw.choice(batch)
        return [(0, [victim[: draw.randrange(len(victim))], *batch, draw.randbytes(draw.randrange(1500))])]

    scenario, result = send(PAPER, content(1_000_000), RELAYS, path=spoil)
    assert result.dropped["malformed"] > 10
    assert all(scenario.result(name).dropped["malformed"] > 10 for name in PAPER.receivers)


def test_simultaneous_transfers_on_one_group_never_mix():
    scenario, one, other = Scenario(), content(400_000, 1), content(400_000, 2)
    scenario.node("a")
    scenario.source(one, expect=1, rate=2e6)
    scenario.network.at(0.5, lambda: scenario.source(other, label="t", rate=20e6, feedback=False, passes=30))
    scenario.run()
    scenario.assert_exact(one, ["a"])
    assert scenario.result("a").dropped["foreign"] > 300


def test_a_node_that_stays_gets_back_to_back_transfers_apart():
    scenario, files = Scenario(star(0.8)), [content(100_000, seed) for seed in range(3)]
    node = scenario.node("n1", keep=True)
    for data in files:
        source = scenario.source(data, expect=1)
        scenario.network.run(scenario.network.now + 20, lambda source=source: source.result)
        assert source.result.ok
    assert [scenario.copy("n1", data) for data in files] == files
    node.stop("interrupted", scenario.network.now)
    scenario.run()
    assert node.result.ok
    assert node.result.transfers == 3


def test_frames_of_an_earlier_transfer_are_foreign():
    tap = Tap("n1")
    send(star(0.9), content(100_000, 1), path=tap)
    scenario, data = Scenario(star(0.9), seed=0), content(100_000, 2)
    scenario.random = Random(77)
    scenario.nodes()
    scenario.source(data, expect=1, rate=2e6)
    old = [datagram for _, _, datagram in tap.heard]
    scenario.network.at(0.2, lambda: deliver(scenario.network.endpoints["n1"], 0, old, 0.2))
    assert scenario.run().ok
    scenario.assert_exact(data)
    assert scenario.result("n1").dropped["foreign"] > 50


@pytest.mark.parametrize("conditions", [{"burst": 20}, {"jitter": 0.02}, {"burst": 20, "jitter": 0.02}])
def test_bursts_and_jitter_cost_time_and_never_bytes(conditions):
    _, result = send(table(PAPER_LINKS, **conditions), content(3_000_000), RELAYS, rate=30e6)
    assert result.throughput > 0.3


def test_a_relay_need_not_keep_a_copy():
    scenario, data = Scenario(PAPER), content(1_000_000)
    for name in RELAYS:
        scenario.node(name, relay=True, store=False)
    scenario.node("r3")
    scenario.source(data, topology=PAPER, rate=50e6)
    result = scenario.run()
    assert result.ok
    assert result.throughput > 0.45
    scenario.assert_exact(data, ["r3"])
    assert all(scenario.result(name).ok and scenario.result(name).relayed for name in RELAYS)


def test_nodes_that_share_a_name_are_told_apart():
    scenario, data = Scenario(path=thinning(lambda *_: 0.1)), content(200_000)
    for label in "abc":
        scenario.node("localhost", label=label, relay=label == "a")
    scenario.source(data, expect=3)
    assert set(scenario.run().nodes) == {"localhost", "localhost#2", "localhost#3"}
    scenario.assert_exact(data)


@pytest.mark.parametrize("name", ["measured/grenoble-cell", "measured/leipzig-cell", "rayleigh-30"])
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.slow
def test_large_cells_with_hidden_nodes(shared, name, told):
    cell = load_topology(shared(f"topologies/{name}.csv"))
    _, result = send(cell, content(1_000_000 if told else 200_000), "all", channels=3, told=told)
    if told:
        assert result.throughput >= 0.85 * make_plan(cell, 3).capacity


@pytest.mark.parametrize("lag", [0.012, 0.03])
def test_symbols_that_are_still_on_their_way_from_a_relay_do_not_slow_the_window(lag):
    def trailing(sender, receiver, channel, batch):
        return [(lag if sender in RELAYS else 0, batch)]

    scenario, data = Scenario(PAPER, path=trailing), content(8_000_000)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=PAPER, rate=50e6)
    assert scenario.run().throughput > 0.575
    scenario.assert_exact(data)
