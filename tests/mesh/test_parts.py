"""The parts of a mesh node, each alone."""

from itertools import combinations, pairwise
from random import Random

import pytest

from mwncast_node.planning.cells import line, random_mesh
from mwncast_node.planning.mesh.cycle import cycle_of
from mwncast_node.planning.mesh.planner import plan_mesh
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.mesh.archive import Archive
from mwncast_node.protocol.mesh.clock import SlotClock
from mwncast_node.protocol.mesh.neighbours import MeshNeighbour
from mwncast_node.protocol.mesh.role import MeshRole
from mwncast_node.protocol.mesh.station import MeshStation
from mwncast_node.protocol.mesh.strain import FILL, StrainGauge
from mwncast_node.protocol.mesh.transmitter import Transmitter
from mwncast_node.protocol.mesh.window import PacketRing, SendWindow
from mwncast_node.protocol.params import NEVER
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import (
    Announce,
    Beacon,
    Extent,
    Holding,
    Kind,
    Offer,
    Phase,
    Request,
    Route,
    Subtree,
)
from mwncast_node.protocol.wire.limits import BLOCK, TRAIN
from mwncast_node.protocol.wire.mesh_schedule import Assignment, MeshSchedule
from mwncast_node.protocol.wire.packets import cut
from tests.scenario import content

SIZE = 40


def window_with(packets, frames=0.0):
    window = SendWindow(PacketRing(SIZE, 0))
    window.retune(frames, 64)
    window.ring.put(0, bytes(SIZE * packets))
    return window


def test_each_packet_earns_its_frames():
    spans = window_with(200, frames=1.25).take(1000)
    assert len(spans) == 250
    assert spans[-1] == (200 - 64, 64)


def test_one_top_up_serves_all_who_asked_for_its_block_and_the_head_waits():
    window = window_with(200, frames=1.0)
    window.on_request("a", 32, 96, [2, 1], prp=0.5)
    window.on_request("b", 32, 64, [3], prp=1.0)
    assert window.take(6) == [(32, BLOCK)] * 4 + [(64, BLOCK)] * 2
    assert window.head == 0
    assert window.take(1) == [(0, 1)]


def test_a_request_for_packets_that_it_lacks_is_ignored():
    window = window_with(40)
    window.on_request("a", 32, 64, [5], prp=1.0)
    assert not window.ready


@pytest.mark.parametrize("seed", range(5))
def test_the_archive_makes_the_very_packets_again(seed):
    draw, data = Random(seed), content(50_000)
    packets = []
    while len(packets) < 400:
        start = draw.randrange(40_000)
        packets += cut(start, data[start : start + draw.choice([1, 30, 60, 61, 3000])], SIZE)
    archive, original = Archive(SIZE, lambda at, length: data[at : at + length]), PacketRing(SIZE, 7)
    for at in range(0, len(packets), 11):
        archive.note(7 + at, b"".join(packets[at : at + 11]))
    original.put(7, b"".join(packets))

    assert archive.load(0, 64) == 0, "it never had these"
    assert archive.load(20, 400) == 400
    order = (1, 2, 0), range(1, 12), [(first, BLOCK) for first in range(20, 360, BLOCK)], range(11)
    assert archive.window.ring.frame(*order) == original.frame(*order)


def test_the_archive_offers_only_what_the_disk_has_ready():
    data = content(30 * 100)
    archive = Archive(SIZE, lambda at, length: data[at : at + length] if at + length <= 30 * 70 else None)
    archive.note(0, b"".join(cut(0, data, SIZE)))
    assert archive.load(0, 100) == 64


def test_collisions_among_the_soundings_are_struck_off():
    link = MeshNeighbour(1, 0.0)
    link.on_serials(0, 0)
    link.on_serials(4, 16)
    link.on_symbols(1, 17, 1.0)
    for last in range(27, 128, 10):
        link.on_symbols(9, last, 1.0)
    assert link.heard == 104
    assert link.heard / link.tried == pytest.approx(0.9, abs=0.015)


def test_one_train_that_others_cut_into_does_not_set_the_rate():
    gauge, serial = StrainGauge(), TRAIN

    def train(start, gap):
        nonlocal serial
        for at in range(TRAIN):
            gauge.on_sounding(1, serial + at, start + at * gap)
        serial += TRAIN

    train(0, 0.02)
    assert gauge.ceiling(1) == NEVER
    for start, gap in enumerate([0.01, 0.002, 0.005], 1):
        train(start, gap)
    assert gauge.ceiling(5) == pytest.approx(FILL / 0.002)


@pytest.mark.parametrize("seed", range(8))
def test_no_node_hears_another_sender_during_a_parents_turn(seed):
    table = random_mesh(40, seed, 3)
    plan = plan_mesh(table, medium="shared")
    cycle, turns = cycle_of(plan, table, 16)
    assert all(
        len(turns[name]) >= 16 * frames and turns[name].stop <= cycle for name, frames in plan.senders.items()
    )
    for one, other in combinations(turns, 2):
        if set(turns[one]) & set(turns[other]):
            listeners = [node for node, parents in plan.parents.items() if {one, other} & set(parents)]
            assert not any(table.prp(one, node) and table.prp(other, node) for node in listeners)
            assert not table.prp(one, other) and not table.prp(other, one)


@pytest.mark.parametrize(
    ("networks", "together"),
    [
        ("aaa", []),
        ("abc", [("s", "n1"), ("s", "n2"), ("n1", "n2")]),
        ("abb", [("s", "n1"), ("s", "n2")]),
        ("aab", [("s", "n2"), ("n1", "n2")]),
    ],
)
def test_senders_on_different_networks_share_their_slots(networks, together):
    table, names, heard_on = line(3), ["s", "n1", "n2", "n3"], {}
    for (one, other), network in zip(pairwise(names), networks, strict=True):
        heard_on[one, other] = heard_on[other, one] = 1 << "abc".index(network)
    _, turns = cycle_of(plan_mesh(table, medium="shared"), table, 32, heard_on=heard_on)
    assert [(a, b) for a, b in combinations(names[:3], 2) if set(turns[a]) & set(turns[b])] == together


@pytest.mark.parametrize(("selective", "tried"), [(False, 100), (True, 0)])
def test_symbols_that_went_to_another_network_are_no_losses(selective, tried):
    offer = Offer(Kind.PIPE)
    announce = Announce(1, 0, "s", Phase.SENDING, offer, Extent(), 0, 0, 0, 64, 0, 1000, 100, 0)
    station = MeshStation(ControlFrameBuilder(1, 2, "n"), Tx(), announce, Random(0), 0.0)
    relay = station.neighbours.heard(3, 0.0)
    for serial in (0, 100):
        parts = Route(), Holding(), Request(), Subtree()
        station.on_beacon(
            relay, Beacon(0, 0, 0, 0, serial, *parts, (), (), (), announce, selective), True, 0.0
        )
    assert relay.tried == tried


def test_a_line_needs_three_turns_though_its_links_differ_a_little():
    table = line(7)
    table.links["n3", "n4"] = 0.76
    cycle, turns = cycle_of(plan_mesh(table, medium="shared"), table, 32)
    assert cycle <= 3 * (1 + max(map(len, turns.values())))
    assert cycle < 3.3 * 32 * 1.08 / 0.8


def slots_filled_in_ten_cycles(late):
    """By a source that has the first 8 of every 100 slots, each of 1 ms, and whose timers are always late."""
    builder, tx, window = ControlFrameBuilder(1, 7, "s"), Tx(), window_with(500, frames=1.0)
    role = MeshRole(MeshSchedule(0, 100, (7,), (Assignment(1000, (), 0, 8),)), 7, "s")
    transmitter, now = Transmitter(builder, tx, SlotClock(50, 1000, 0.0)), 0.0
    while now < 1:
        transmitter.send(window, role, now)
        due = transmitter.wait(role, now)
        now = due + late if due > now else now
    return transmitter.symbols


@pytest.mark.parametrize("late", [0.0, 0.006, 0.03, 0.14])
def test_a_sender_whose_timers_are_late_still_fills_its_share_of_the_slots(late):
    assert slots_filled_in_ten_cycles(late) == 80


def test_a_sender_that_was_suspended_makes_up_for_only_a_moment():
    assert 8 <= slots_filled_in_ten_cycles(0.9) <= 24
