"""Pipes and udp:// streams through real processes."""

import math
import os
import shutil
import socket
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import pytest

from mwncast_node.protocol.receiver.reassembly import SINK_FULL
from mwncast_node.protocol.wire.limits import HISTORY
from tests.daemons import TIMEOUT, free_port, until
from tests.example_network import start_nodes, start_source
from tests.scenario import content
from tests.trees import picture, plant
from tools import stream_delay
from tools.stream_delay import FFMPEG, listening, url

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
# These tests are about the bytes, so a busy machine must not make any of them late.
LONG_DEADLINE = ("--max-delay", "30s", "--target-loss", "1e-9")


def start_pipe_source(daemons, *arguments, nodes=1):
    return daemons.source("-", "--expect", nodes, *arguments, stdin=PIPE).wait_for("sending")


def write_and_close(source, data):
    with source.process.stdin as pipe:
        pipe.write(data)


@pytest.fixture
def pool(daemons):
    """Threads for writes that may block. The end of the processes frees them."""
    threads = ThreadPoolExecutor()
    yield threads
    threads.shutdown(wait=False)


@pytest.mark.skipif(not shutil.which("tar"), reason="tar is not installed")
def test_tar_crosses_the_example_from_pipe_to_pipe(daemons, tmp_path):
    sent, out = tmp_path / "sent", tmp_path / "out"
    plant(sent, 60, 10_000)
    out.mkdir()
    r3 = start_nodes(daemons, out="-", stdout=PIPE)[-1]
    unpack = subprocess.Popen(["tar", "xf", "-"], cwd=out, stdin=r3.process.stdout)
    with subprocess.Popen(["tar", "cf", "-", "--format=posix", "."], cwd=sent, stdout=PIPE) as pack:
        result = start_source(daemons, "-", stdin=pack.stdout).result()
    assert unpack.wait(TIMEOUT) == 0
    assert picture(out) == picture(sent)
    assert r3.result()["bytes"] == result["bytes"] and result["bytes"] % tarfile.RECORDSIZE == 0
    assert result["coding"] == "systematic"


def test_bytes_before_a_pause_come_out_while_the_pipe_stays_open(daemons, monkeypatch):
    monkeypatch.setattr(stream_delay, "TIMEOUT", TIMEOUT)
    result = stream_delay.pause(daemons, 2, True, [])
    assert (result["ok"], result["writes"]) == (True, 3)


def test_empty_input_is_an_empty_stream(daemons):
    receiver = daemons.receiver("r1", out="-")
    assert daemons.source("-", "--expect", 1).result()["bytes"] == 0
    assert receiver.wait().stdout == b""


def test_a_stalled_reader_holds_the_writer_back_and_then_gets_everything(daemons, pool):
    data = content(HISTORY + 4 * SINK_FULL)
    receiver = daemons.receiver("r1", out="-", stdout=PIPE)
    source = start_pipe_source(daemons, "--log-json")
    writing = pool.submit(write_and_close, source, data)
    source.wait_for('"cause": "reader"')
    assert not writing.done()
    exact = receiver.process.stdout.read() == data
    assert exact and source.result()["ok"] and receiver.result()["ok"]


def test_a_reader_that_leaves_fails_its_own_node_only(daemons):
    leaver, stayer = daemons.receiver("r1", out="-", stdout=PIPE), daemons.receiver("r2", out="-")
    source, data = start_pipe_source(daemons, nodes=2), content(300_000)
    leaver.process.stdout.close()
    write_and_close(source, data)
    assert "its reader has gone" in leaver.result(1)["error"]
    assert {name: node["ok"] for name, node in source.result(1)["nodes"].items()} == {"r1": False, "r2": True}
    assert stayer.wait().stdout == data


def test_a_pipe_that_is_cut_short_is_never_a_success(daemons):
    receiver, source = daemons.receiver("r1", out="-"), start_pipe_source(daemons)
    os.write(source.process.stdin.fileno(), b"the first half")
    until(lambda: receiver.stdout == b"the first half")
    source.signal().wait(1)
    assert "the source stopped" in receiver.result(1)["error"]


def test_a_stalled_reader_of_a_live_stream_holds_nobody_back(daemons):
    receiver, data = daemons.receiver("r1", out="-", stdout=PIPE), content(3 * SINK_FULL)
    source = start_pipe_source(daemons, "--max-delay", "5s")
    write_and_close(source, data)
    receiver.wait_for("gap in the stream")
    got = receiver.process.stdout.read()
    result = receiver.result()
    assert source.result()["ok"] and result["gaps"] >= 1
    assert (result["bytes"], result["skipped"]) == (len(got), len(data) - len(got))


def test_datagrams_keep_their_boundaries_and_a_signal_ends_the_stream_well(daemons):
    datagrams, port = [content(size, size) for size in (1, 188, 1316, 1473, 9000, 65_507, 2)], free_port()
    with listening() as player, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as camera:
        player.settimeout(TIMEOUT)
        receiver = daemons.receiver("r1", out=url(player.getsockname()[1]))
        source = daemons.source(url(port), "--expect", 1, *LONG_DEADLINE).wait_for("sending")
        for data in datagrams:
            camera.sendto(data, ("127.0.0.1", port))
            assert player.recv(1 << 16) == data
    assert source.signal().result()["bytes"] == receiver.result()["bytes"] == sum(map(len, datagrams))


@pytest.mark.slow
@needs_ffmpeg
def test_ffmpeg_decodes_its_stream_at_r3_without_a_complaint(daemons):
    result = stream_delay.video(daemons, 2, True, list(LONG_DEADLINE))
    assert (result["missing"], result["frames"], result["decoder_complaints"]) == (0, 50, 0)
    assert result["ok"] and result["megabits_a_second"] > 4


@needs_ffmpeg
def test_the_decoder_would_complain_of_one_lost_datagram():
    camera = stream_delay.CAMERA.replace("-re ", "").split()
    stream = subprocess.check_output([*FFMPEG, *camera, "-t", "0.4", "-"])
    assert stream_delay.decode(stream) == {"frames": 10, "decoder_complaints": 0}
    assert stream_delay.decode(stream[: 50 * 1316] + stream[51 * 1316 :])["decoder_complaints"]


def test_a_datagram_that_never_came_counts_as_endlessly_late():
    delays = stream_delay.matched([(0, b"a"), (1, b"b"), (2, b"a")], [(0.5, b"a"), (2.25, b"a")])
    assert delays == [0.5, math.inf, 0.25]
    assert stream_delay.spread(delays) == {"median_ms": 500, "p99_ms": math.inf, "max_ms": math.inf}
