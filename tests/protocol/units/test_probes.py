"""Timing a burst of probes at a node."""

import pytest

from mwncast_node.protocol.dataplane.probes import ProbeCounter
from mwncast_node.protocol.dataplane.reorder import ReorderDetector
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import SOURCE


def burst():
    return ControlFrameBuilder(1, 2, "s").probe_burst(0, 0, 1400)


@pytest.mark.parametrize("gap", [0.0, 1e-5, 1e-3])
def test_a_node_that_reads_late_times_the_path_and_not_itself(gap):
    counter = ProbeCounter(ReorderDetector())
    for at, frame in enumerate(burst()):
        now = 0.02 if at else 0.0
        counter.on_probe(SOURCE, frame, frame.body, now - at * gap, now)
    assert counter.finished(0.02) == [(SOURCE, 7, 7)]
    assert counter.probe_time == pytest.approx(gap, abs=1e-9)


def test_a_burst_stays_open_after_probes_that_lay_long_in_the_socket():
    counter = ProbeCounter(ReorderDetector())
    for frame in burst()[:4]:
        counter.on_probe(SOURCE, frame, frame.body, 0.5, 1.0)
    assert counter.finished(1.0) == []


def test_a_clock_that_is_set_during_a_burst_gives_no_negative_time():
    counter = ProbeCounter(ReorderDetector())
    for at, frame in enumerate(burst()):
        counter.on_probe(SOURCE, frame, frame.body, 3600.0 * bool(at), 0.0)
    counter.finished(0.0)
    assert counter.probe_time == 0
