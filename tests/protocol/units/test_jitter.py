"""Reordering: how it is detected, and the buffer that undoes it."""

import pytest
from msgspec.structs import replace

from mwncast_node.protocol.dataplane.jitter import MAX_HELD_FRAMES, JitterBuffer
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.dataplane.reorder import ReorderDetector
from mwncast_node.protocol.params import MAX_REORDER_DELAY, NEVER, REORDER_HALF_LIFE
from mwncast_node.protocol.wire.frames import SOURCE, ControlFrame, Probe, SymbolFrame
from mwncast_node.protocol.wire.schedule import LocalSchedule
from mwncast_node.protocol.wire.symbols import in_batches
from tests.protocol.units.samples import ANNOUNCEMENT


def symbols(*slots):
    (batch,) = in_batches(SymbolFrame(7, 1, 0, slot, 0, 1, 0, bytes(20)) for slot in slots)
    return batch


def detector(*arrivals):
    reorder = ReorderDetector()
    for now, number in arrivals:
        reorder.observe("flow", [number], now)
    return reorder


def test_loss_alone_is_not_reordering():
    reorder = detector((0, 1), (0.01, 5), (0.02, 90))
    assert (reorder.seen, reorder.delay(0.02), reorder.settled("flow", 0.02)) == (False, 0, 90)


def test_a_frame_is_as_late_as_the_first_that_overtook_it_is_old():
    reorder = detector((0, 1), (0.01, 3), (0.02, 4), (0.04, 2))
    assert reorder.seen
    assert reorder.delay(0.04) == pytest.approx(0.03)
    assert [reorder.settled("flow", now) for now in (0.035, 0.045, 0.06)] == [1, 3, 4]
    assert reorder.delay(0.04 + REORDER_HALF_LIFE) == pytest.approx(0.015)
    assert reorder.delay(100 * REORDER_HALF_LIFE) == 0


def test_a_frame_past_the_limit_sets_no_delay():
    assert detector((0, 2), (MAX_REORDER_DELAY + 0.01, 1)).delay(0.2) == 0


def test_flows_do_not_overtake_each_other():
    reorder = detector((0, 100))
    reorder.observe("another", [1], 0.01)
    assert not reorder.seen


def test_a_late_frame_is_never_counted_as_lost_once_reordering_is_known():
    reorder = detector((0, 2), (0.02, 1))
    links = LinkStats(LocalSchedule(2, "n"), reorder, 0)
    for now, slot in ((1, 1), (1.001, 3), (1.015, 2), (1.03, 5), (1.06, 6)):
        reorder.observe("source", [slot], now)
        links.on_symbols(0, [slot], reorder.settled("source", now))
        assert links.tried[SOURCE] - links.heard[SOURCE] == (slot == 6)
    assert (links.heard[SOURCE], links.tried[SOURCE]) == (4, 5)


def test_with_no_delay_nothing_is_held():
    buffer = JitterBuffer()
    assert not buffer.hold_symbols(symbols(1, 2), 0.0, 5.0)
    assert not buffer.hold_announcement(ControlFrame(7, 1, 0, 0, 1, "s", ANNOUNCEMENT), 0.0, 5.0)
    assert (buffer.deadline, buffer.release(9.0)) == (NEVER, [])


def test_frames_come_out_in_order_when_the_first_has_waited():
    buffer = JitterBuffer()
    assert buffer.hold_symbols(symbols(3), 0.02, 1.0)
    assert buffer.hold_symbols(symbols(4, 1), 0.02, 1.01)
    assert (buffer.deadline, buffer.release(1.019)) == (1.02, [])
    assert [frame.slot for frame in buffer.release(1.02)] == [1, 3]
    assert [frame.slot for frame in buffer.release(1.03)] == [4]


def test_an_announcement_follows_the_symbols_of_its_slot_and_a_probe_does_not_wait():
    buffer, announcement = JitterBuffer(), ControlFrame(7, 1, 0, 2, 1, "s", replace(ANNOUNCEMENT, slot=2))
    buffer.hold_symbols(symbols(3), 0.02, 1.0)
    assert buffer.hold_announcement(announcement, 0.02, 1.0)
    assert not buffer.hold_announcement(replace(announcement, body=Probe(1, 16)), 0.02, 1.0)
    buffer.hold_symbols(symbols(2), 0.02, 1.0)
    released = [(type(frame), frame.slot) for frame in buffer.release(2.0)]
    assert released == [(SymbolFrame, 2), (ControlFrame, 2), (SymbolFrame, 3)]


def test_a_full_buffer_lets_the_oldest_go_early():
    buffer = JitterBuffer()
    buffer.hold_symbols(symbols(*range(1, MAX_HELD_FRAMES + 11)), 0.1, 1.0)
    assert [frame.slot for frame in buffer.release(1.0)] == list(range(1, 11))
