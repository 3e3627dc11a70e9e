"""Whole transfers across meshes, between the real state machines in virtual time."""

from dataclasses import replace
from random import Random

import pytest

from mwncast_node.emulation.phy import Air
from mwncast_node.planning.cells import grid, line, random_mesh
from mwncast_node.planning.model import Conditions
from mwncast_node.protocol.params import SILENCE_TIMEOUT
from mwncast_node.protocol.source.send_queue import LiveQueue, PipeQueue
from mwncast_node.protocol.wire.frames import Kind
from tests.scenario import PAPER, Scenario, content
from tests.scenario import table as table_of
from tests.sweeps.meshes import launch

RATE = 20e6


def finish(run, limit=120):
    result = run.scenario.run(limit)
    assert result.ok, result.error
    assert all(store.poll() for store in run.stores.values())
    assert all(run.scenario.result(name).ok for name in run.stores)
    return result


def after_start(run, seconds, action):
    network = run.scenario.network
    network.run(60, done=lambda: run.scenario.events("started"))
    network.run(network.now + seconds)
    action()


@pytest.mark.parametrize("hops", [3, 5, 9])
def test_a_line_is_crossed_with_no_table_and_little_more_than_the_least_air(hops):
    run = launch(line(hops), 2_000_000, rate=RATE)
    result = finish(run)
    assert len(result.relays) == hops - 1
    assert not [event for _, _, event in run.scenario.network.log if event.level != "info"]
    assert result.repairs == 0
    assert run.air_share(hops / 0.8) > 0.88


@pytest.mark.parametrize("seed", range(3))
def test_random_meshes_with_receivers_that_do_not_relay(seed):
    table = random_mesh(20, seed, 6)
    plain = [name for name in table.receivers[::-1] if name not in launch_relays(table)][:5]
    result = finish(launch(table, 400_000, seed, plain=plain, rate=RATE))
    assert not set(result.relays) & set(plain)


def launch_relays(table):
    """Relays enough for every node to have a good link both ways."""
    reached, relays = ["s"], set()
    while len(reached) <= len(table.receivers):
        pairs = ((a, b) for a in reached for b in table.receivers if b not in reached)
        relay, node = max(pairs, key=lambda pair: table.prp(*pair) * table.prp(*pair[::-1]))
        reached.append(node)
        relays.add(relay)
    return relays


def test_with_no_expected_count_the_source_waits_for_the_deepest():
    run = launch(line(7), 300_000, rate=RATE, expect=None)
    assert len(finish(run).nodes) == 7


def test_two_hops_that_reach_everyone_stay_two_hops():
    run = launch(PAPER, 300_000, rate=RATE, medium="separate")
    finish(run)
    assert not run.scenario.events("mesh")


def test_a_key_holds_at_every_hop():
    finish(launch(line(5), 500_000, key=bytes(32), rate=RATE))


def test_bursts_and_a_wrong_table():
    table = line(6)
    wrong = replace(table, links={pair: prp * 1.1 for pair, prp in table.links.items()})
    run = launch(replace(table, conditions=Conditions(burst=8)), 2_000_000, rate=RATE, topology=wrong)
    finish(run)
    assert run.air_share(6 / 0.8) > 0.8


@pytest.mark.parametrize("seed", [6, 8])
def test_a_parent_that_is_never_heard_is_dropped_though_another_is(seed):
    table = random_mesh(12, seed, 3)
    names = [table.source, *table.receivers]
    absent = [(a, b) for a in names for b in names if a < b and not {(a, b), (b, a)} & table.links.keys()]
    invented = {pair: 0.35 for a, b in Random(seed).sample(absent, 3) for pair in ((a, b), (b, a))}
    right, wrong = (
        launch(table, 1_500_000, seed, rate=6e6, topology=replace(table, links=table.links | extra))
        for extra in ({}, invented)
    )
    finish(right)
    finish(wrong)
    assert wrong.last_copy_at < 1.3 * right.last_copy_at


@pytest.mark.parametrize("table", [line(5), grid(3, 3)], ids=["line", "grid"])
@pytest.mark.parametrize("given", [True, False])
def test_separate_channels(table, given):
    run = launch(table, 1_000_000, rate=RATE, medium="separate", **{"topology": table} if given else {})
    assert finish(run).repairs == 0
    assert run.scenario.network.sent[1] > 500_000


def test_the_rate_is_found_on_a_radio_with_hidden_nodes():
    run = launch(line(4, 0.85), 1_000_000, air=Air(phy=6, fading=True))
    finish(run)
    assert run.air_share(4 / 0.85) > 0.8


def test_a_rate_far_above_the_radios_does_not_flood_it():
    run = launch(line(4, 0.85), 1_000_000, air=Air(phy=6, fading=True), rate=50e6)
    finish(run)
    assert run.air_share(4 / 0.85) > 0.7


def test_the_limit_on_hops_names_those_beyond_it():
    run = launch(line(5), 200_000, rate=RATE, max_hops=3)
    result = run.scenario.run()
    assert [name for name, node in result.nodes.items() if not node.ok] == ["n4", "n5"]
    assert "cannot be reached within 3 hops" in result.nodes["n5"].error
    assert run.stores["n3"].poll()
    assert "n5" in run.scenario.events("unreachable")[-1][1].message


@pytest.mark.parametrize("victim", ["n1", "n3", "n4", "n5", "n7"])
def test_a_dead_relay_is_routed_around_and_named(victim):
    run = launch(grid(3, 3), 2_000_000, rate=RATE)
    after_start(run, 1.5, lambda: run.scenario.network.remove(victim))
    result = run.scenario.run()
    assert result.error == f"{victim} went silent"
    assert all(store.poll() for name, store in run.stores.items() if name != victim)
    assert result.repairs == 0


def test_a_part_that_is_cut_off_is_named_and_the_rest_finish():
    run = launch(line(6), 8_000_000, rate=RATE)
    after_start(run, 1, lambda: run.scenario.network.remove("n4"))
    result = run.scenario.run()
    assert [name for name, node in result.nodes.items() if not node.ok] == ["n4", "n5", "n6"]
    assert "went silent" in run.scenario.result("n6").error
    assert all(run.stores[name].poll() for name in ("n1", "n2", "n3"))


def test_a_relay_that_restarts_takes_its_place_again():
    run = launch(line(4), 2_000_000, rate=RATE)
    after_start(run, 2, lambda: run.start("n2"))
    assert len(finish(run).nodes) == 4


def test_the_start_does_not_wait_for_a_relay_that_has_been_restarted():
    run = launch(line(4), 200_000, rate=RATE)
    run.scenario.network.at(0.3, lambda: run.start("n2"))
    assert len(finish(run).nodes) == 4
    assert run.started_at < run.scenario.events("restarted")[0][0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("restart_at", [0.15, 0.2, 0.25])
def test_the_end_does_not_wait_for_a_node_that_restarted_before_its_neighbour_knew_it(restart_at, seed):
    run = launch(line(4), 100_000, seed, rate=RATE)
    run.scenario.network.at(restart_at, lambda: run.start("n4"))
    assert len(finish(run).nodes) == 4
    assert run.scenario.network.now < run.last_copy_at + SILENCE_TIMEOUT / 2


def test_a_late_joiner_is_served_by_its_neighbour():
    run = launch(line(5), 2_000_000, rate=RATE, late=["n5"])
    after_start(run, 3, lambda: run.start("n5"))
    assert finish(run).repairs == 0


def join_after_the_ring_has_moved_on(moved=False, **options):
    run = launch(line(4, 0.95), 8_000_000, rate=4 * RATE, late=["n4"], **options)
    run.scenario.network.run(60, done=lambda: run.stores["n3"].held.total > 7_000_000)
    run.stores["n3"].moved = moved
    run.start("n4")
    return run, finish(run)


@pytest.mark.parametrize("medium", ["shared", "separate"])
def test_a_much_later_joiner_is_served_from_its_neighbours_copy(medium):
    run, result = join_after_the_ring_has_moved_on(medium=medium)
    assert result.repairs == 0
    assert medium == "separate" or run.air_share(4 / 0.95) > 0.88


def test_the_source_steps_in_if_that_copy_is_gone():
    _, result = join_after_the_ring_has_moved_on(moved=True)
    assert 0 < result.repairs < result.packets / 2


def test_a_two_hop_transfer_becomes_a_mesh_for_a_late_deep_node():
    run = launch(line(4), 4_000_000, rate=RATE, late=["n3", "n4"])
    after_start(run, 1, lambda: [run.start("n3"), run.start("n4")])
    finish(run)
    assert run.scenario.events("mesh")[0][0] > run.started_at


def test_relays_that_keep_no_copy():
    scenario, data = Scenario(line(4), sparse=True), content(500_000)
    for name in ("n1", "n2", "n3"):
        scenario.node(name, relay=True, store=False)
    scenario.node("n4")
    scenario.source(data, expect=4, rate=RATE, medium="shared")
    assert scenario.run().ok
    scenario.assert_exact(data, ["n4"])
    assert scenario.result("n2").ok


def test_a_deep_node_with_a_smaller_mtu_shrinks_the_packets():
    run = launch(line(4), 1_000_000, rate=RATE, late=["n4"])
    after_start(run, 0.5, lambda: run.start("n4"))
    run.scenario.machines["n4"].set_max_datagram(1300)
    assert finish(run).packet_size < 1300


def test_an_abort_reaches_the_far_end():
    run = launch(line(6), 4_000_000, rate=RATE)
    after_start(run, 1, lambda: run.scenario.machines["s"].stop("interrupted", run.scenario.network.now))
    run.scenario.run(5)
    assert "the source stopped: interrupted" in run.scenario.result("n6").error


@pytest.mark.parametrize("medium", ["shared", "separate"])
def test_one_way_with_a_table(medium):
    table = random_mesh(12, 3, 3)
    run = launch(table, 600_000, rate=RATE, topology=table, feedback=False, medium=medium)
    finish(run)
    assert run.scenario.events("mesh")
    assert not run.frames["bundle"]


def test_a_pipe_with_pauses_is_exact():
    scenario, queue = Scenario(line(5), sparse=True), PipeQueue()
    scenario.nodes("all", stream=True)
    scenario.source(queue, expect=5, rate=RATE, medium="shared")
    pieces = [content(size, size) for size in (10, 300_000, 1, 50_000)]
    for at, piece in enumerate(pieces):
        scenario.feed(queue, 3 + 3 * at, piece)
    scenario.feed(queue, 15)
    assert scenario.run().ok
    assert all(outlet.data == b"".join(pieces) for outlet in scenario.outlets.values())
    assert scenario.outlets["n5"].writes[0][0] < 6, "bytes before a pause must not wait for the next"


@pytest.mark.parametrize("feedback", [True, False])
def test_a_live_stream_arrives_whole_and_in_time(feedback):
    table = line(5)
    scenario, queue = Scenario(table, sparse=True), LiveQueue(Kind.DATAGRAMS, 0.5)
    scenario.nodes("all", stream=True)
    options = {"expect": 5} if feedback else {"topology": table, "feedback": False}
    scenario.source(queue, rate=RATE, medium="shared", **options)
    sent = {content(1316, at): 4 + at / 100 for at in range(500)}
    for datagram, at in sent.items():
        scenario.feed(queue, at, datagram)
    scenario.feed(queue, 9.1)
    assert scenario.run().ok
    writes = scenario.outlets["n5"].writes
    assert [data for _, data in writes] == list(sent)
    assert max(time - sent[data] for time, data in writes) < 0.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("expect", [None, 23])
def test_one_way_into_the_depth_is_found_among_many_relays(expect, seed):
    links = {("s", f"a{at}"): 0.9 for at in range(20)} | {("a0", "b"): 0.9, ("b", "c"): 0.9, ("c", "d"): 0.9}
    run = launch(table_of(links), 20_000, seed, rate=RATE, expect=expect)
    assert len(finish(run, limit=20).nodes) == 23


def test_a_plan_that_rests_on_a_lucky_link_is_replaced_after_the_source_has_sent_all():
    run = launch(random_mesh(8, 49, 3), 250_000, 49, rate=250e3)
    finish(run, limit=600)
    assert run.last_copy_at - run.started_at < 160


def test_two_nodes_that_hear_each_other_well_do_not_wait_for_each_other():
    table = replace(random_mesh(12, 1075, 2, 0.1), conditions=Conditions(burst=3))
    run = launch(table, 20_000, 1075, rate=250e3)
    finish(run, limit=600)
    assert run.last_copy_at - run.started_at < 60


def test_a_one_way_node_that_seldom_hears_an_announcement_stays_tuned_to_its_relay():
    table = random_mesh(12, 111, 3)
    finish(launch(table, 3000, 111, rate=1e6, topology=table, feedback=False))


@pytest.mark.parametrize("seed", range(4))
def test_a_hop_that_drops_large_frames_is_found_and_then_measured_afresh(seed):
    run = launch(line(4), 60_000, seed, rate=2e6)

    def narrow(sender, receiver, channel, batch):
        passed = [datagram for datagram in batch if receiver != "n4" or len(datagram) <= 1300]
        return [(0, passed)] if passed else []

    run.scenario.network.path = narrow
    result = finish(run)
    assert run.scenario.events("mtu")
    assert result.nodes["n4"].links["n3"].prp > 0.6
    assert run.last_copy_at < 15
