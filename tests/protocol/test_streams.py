"""Pipes are exact; live streams are on time."""

from collections import Counter
from fractions import Fraction

import pytest
from msgspec.structs import replace

from mwncast_node.planning.model import LinkChange
from mwncast_node.protocol.receiver import reassembly
from mwncast_node.protocol.results import Limit
from mwncast_node.protocol.source import send_queue
from mwncast_node.protocol.source.send_queue import LiveQueue, PipeQueue
from mwncast_node.protocol.wire.frames import Kind, SymbolFrame, pack, parse
from tests.paths import Tap, passing
from tests.scenario import PAPER, Scenario, content, star

RELAYS = ("r1", "r2")


def numbered(number, size=1316):
    return number.to_bytes(4) + content(size - 4, number)


def live(scenario, count, every, start=0.5, max_delay=0.5, size=1316, **options):
    """Sends `count` numbered datagrams, and returns when each was written."""
    stream = LiveQueue(Kind.DATAGRAMS, max_delay)
    scenario.source(stream, **options)
    times = [start + at * every for at in range(count)]
    for number, time in enumerate(times):
        scenario.feed(stream, time, numbered(number, size))
    scenario.feed(stream, times[-1] + 0.001)
    return times


def arrivals(scenario, label, size=1316):
    """When each datagram came out, by its number. Whatever comes out must be whole and in order."""
    got = [(int.from_bytes(data[:4]), time, data) for time, data in scenario.outlets[label].writes]
    assert all(data == numbered(number, size) for number, _, data in got)
    assert [number for number, *_ in got] == sorted({number for number, *_ in got})
    return {number: time for number, time, _ in got}


def pour(scenario, pipe, data, start=0.2):
    """Write as fast as the source will take it, as a program at a pipe does."""

    def more(at):
        piece = data[at : at + max(0, pipe.free)]
        if piece:
            pipe.write(piece, scenario.network.now)
        if at + len(piece) == len(data):
            pipe.close()
        elif "s" in scenario.network.endpoints:
            scenario.network.at(scenario.network.now + 0.02, lambda: more(at + len(piece)))
        scenario.network.turn("s")

    scenario.network.at(start, lambda: more(0))


@pytest.fixture
def short_history(monkeypatch):
    for module in (send_queue, reassembly):
        monkeypatch.setattr(module, "HISTORY", 400_000)
    monkeypatch.setattr(reassembly, "SINK_FULL", 50_000)


@pytest.mark.parametrize("size", [0, 1, 2_000_000])
@pytest.mark.parametrize("options", [{}, {"window": 4, "speed": Fraction(11, 20)}])
def test_a_pipe_is_exact(short_history, size, options):
    scenario, pipe, data = Scenario(PAPER), PipeQueue(), content(size)
    scenario.nodes(RELAYS, stream=True)
    scenario.source(pipe, topology=PAPER, rate=50e6, **options)
    pour(scenario, pipe, data)
    result = scenario.run()
    assert result.ok, result.error
    assert (result.bytes, result.coding) == (size, "systematic")
    for name in PAPER.receivers:
        assert scenario.result(name).ok
        assert scenario.outlets[name].data == data


@pytest.mark.parametrize("seed", range(8))
def test_bytes_written_just_before_a_pause_come_out_during_it(seed):
    scenario, pipe = Scenario(PAPER, seed), PipeQueue()
    scenario.nodes(RELAYS, stream=True)
    scenario.source(pipe, topology=PAPER)
    for second in range(1, 6):
        scenario.feed(pipe, second, b"line %d\n" % second)
    scenario.feed(pipe, 6)
    assert scenario.run().ok
    writes = scenario.outlets["r3"].writes
    assert [data for _, data in writes] == [b"line %d\n" % second for second in range(1, 6)]
    assert all(time - second < 0.25 for second, (time, _) in enumerate(writes, 1))


def test_in_a_pause_the_channel_falls_quiet_but_for_announcements():
    tap, pipe = Tap("n1"), PipeQueue()
    scenario = Scenario(star(0.7), path=tap)
    scenario.nodes(stream=True)
    scenario.source(pipe, expect=1)
    scenario.feed(pipe, 0.5, content(20_000))
    scenario.network.at(2, tap.heard.clear)
    scenario.network.run(32)
    frames = parse([datagram for _, _, datagram in tap.heard], None)
    assert 30 < len(frames) < 150
    assert not any(isinstance(frame, SymbolFrame) for frame in frames)
    scenario.feed(pipe, 32.1)
    assert scenario.run().ok


def test_a_stalled_reader_holds_a_pipe_back_in_bounded_memory(short_history):
    scenario, pipe, data = Scenario(star(0.9)), PipeQueue(), content(2_000_000)
    scenario.nodes(stream=True)
    source = scenario.source(pipe, expect=1, rate=50e6)
    pour(scenario, pipe, data)
    outlet = scenario.outlets["n1"]
    outlet.backlog = 1 << 30
    scenario.network.run(90)
    assert pipe.written == 400_000
    assert source.progress().limit == Limit("n1", "reader")
    outlet.backlog = 0
    assert scenario.run().ok
    assert outlet.data == data


def test_a_node_that_joins_a_pipe_too_late_fails_and_writes_nothing(short_history):
    scenario, pipe, data = Scenario(star(0.9, 0.9)), PipeQueue(), content(3_000_000)
    scenario.node("n1", stream=True)
    scenario.source(pipe, expect=1, rate=20e6)
    pour(scenario, pipe, data)
    scenario.network.at(1.0, lambda: scenario.node("n2", stream=True))
    scenario.run()
    assert scenario.outlets["n1"].data == data
    assert "is gone" in scenario.result("n2").error
    assert scenario.outlets["n2"].data == b""


def test_a_one_way_pipe_fails_at_a_hole_and_writes_nothing_past_it():
    scenario, pipe, data = Scenario(star(0.95)), PipeQueue(), content(1_000_000)
    scenario.network.path = passing(lambda *_: not 0.5 < scenario.network.now < 0.9)
    scenario.nodes(stream=True)
    scenario.source(pipe, feedback=False, rate=10e6)
    pour(scenario, pipe, data)
    scenario.run()
    written = scenario.outlets["n1"].data
    assert "incomplete" in scenario.result("n1").error
    assert 0 < len(written) < len(data)
    assert data.startswith(written)


@pytest.mark.parametrize("told", [True, False])
def test_five_megabits_cross_the_papers_example_whole_and_soon(told):
    scenario = Scenario(PAPER)
    scenario.nodes(RELAYS, stream=True)
    sent = live(scenario, 1000, 1316 * 8 / 5e6, start=0.8, **{"topology": PAPER} if told else {"expect": 3})
    assert scenario.run().ok
    for name in PAPER.receivers:
        delays = sorted(time - sent[number] for number, time in arrivals(scenario, name).items())
        assert len(delays) == len(sent)
        assert delays[990] < 0.1


@pytest.mark.parametrize("size", [5, 4000, 65_507])
def test_datagram_boundaries_are_kept(size):
    scenario = Scenario(star(0.8))
    scenario.nodes(stream=True)
    live(scenario, 20, 0.03, size=size, expect=1)
    assert scenario.run().ok
    assert len(arrivals(scenario, "n1", size)) == 20


@pytest.mark.parametrize(("outage", "timeout"), [(1.5, None), (8, None), (25, 30)])
def test_a_stream_resumes_after_a_long_outage_and_reports_the_gap(outage, timeout):
    scenario = Scenario(star(0.9))
    scenario.network.path = passing(lambda *_: not 1 < scenario.network.now < 1 + outage)
    scenario.nodes(stream=True, timeout=timeout)
    sent = live(scenario, 600, (outage + 1.5) / 600, window=8, expect=1)
    scenario.run()
    got, result = arrivals(scenario, "n1"), scenario.result("n1")
    assert all(number in got for number, time in enumerate(sent) if time > 1.4 + outage)
    assert result.ok
    assert result.gaps >= 1
    assert result.skipped == (len(sent) - len(got)) * 1316
    assert scenario.events("gap", "n1")


def test_an_overloaded_stream_still_delivers_what_arrived():
    scenario = Scenario(star(0.5))
    scenario.nodes(stream=True)
    sent = live(scenario, 1000, 0.002, max_delay=0.1, speed=Fraction(9, 10), rate=10e6, expect=1)
    scenario.run()
    got = arrivals(scenario, "n1")
    assert len(got) > 450
    assert max(time - sent[number] for number, time in got.items()) < 0.15


def test_input_faster_than_the_rate_is_skipped_and_counted():
    scenario = Scenario(star(1.0))
    scenario.nodes(stream=True)
    sent = live(scenario, 1000, 0.002, max_delay=0.1, rate=2e6, expect=1)
    scenario.run()
    got = arrivals(scenario, "n1")
    assert 250 < len(got) < 400
    assert scenario.result("n1").skipped == (1000 - len(got)) * 1316
    assert max(time - sent[number] for number, time in got.items()) < 0.25


def test_a_late_joiner_starts_at_the_present():
    scenario = Scenario(star(0.9, 0.9))
    scenario.node("n1", stream=True)
    sent = live(scenario, 300, 0.01, expect=1)
    scenario.network.at(2.0, lambda: scenario.node("n2", stream=True))
    assert scenario.run().ok
    got = arrivals(scenario, "n2")
    assert 1.95 < sent[min(got)] < 2.3
    assert len(got) > 0.98 * (300 - min(got))


def test_a_stalled_reader_of_a_live_stream_loses_that_stretch_and_recovers():
    scenario = Scenario(star(0.9))
    scenario.nodes(stream=True)
    outlet = scenario.outlets["n1"]
    sent = live(scenario, 300, 0.01, expect=1)
    scenario.network.at(1, lambda: setattr(outlet, "backlog", 1 << 30))
    scenario.network.at(2, lambda: setattr(outlet, "backlog", 0))
    assert scenario.run().ok
    missed = [time for number, time in enumerate(sent) if number not in arrivals(scenario, "n1")]
    assert 0.9 < min(missed) < max(missed) < 2
    assert scenario.result("n1").skipped == len(missed) * 1316


def test_a_live_stream_follows_a_link_that_gets_worse():
    scenario = Scenario(star(0.98, changes=(LinkChange(1, "s", "n1", 0.6),)))
    scenario.nodes(stream=True)
    sent = live(scenario, 1500, 0.003, expect=1)
    assert scenario.run().ok
    got = arrivals(scenario, "n1")
    assert all(number in got for number, time in enumerate(sent) if time > 3.5)


def test_a_stream_for_a_folder_is_refused():
    scenario = Scenario(star(1.0))
    scenario.nodes()
    scenario.source(pipe := PipeQueue(), expect=1)
    scenario.feed(pipe, 0.5)
    assert "--out must be -" in scenario.run().error
    assert scenario.result("n1").refused


def test_a_pipe_that_was_damaged_on_the_way_fails_its_digest():
    def damage(datagram):
        (frame,) = parse([datagram], Counter())
        if not (isinstance(frame, SymbolFrame) and frame.slot == 5):
            return datagram
        return pack(replace(frame, payload=frame.payload[:50] + b"wrong" + frame.payload[55:]))

    scenario, pipe = Scenario(path=lambda *flight: [(0, list(map(damage, flight[3])))]), PipeQueue()
    scenario.node("n1", stream=True)
    scenario.source(pipe, expect=1)
    pour(scenario, pipe, content(50_000))
    assert "SHA-256 differs" in scenario.run().error
    assert b"wrong" in scenario.outlets["n1"].data
    assert not scenario.result("n1").ok
