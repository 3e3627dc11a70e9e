"""The ways in and out of a stream, on real pipes and loopback sockets."""

import asyncio
import os
import socket
import threading
from functools import partial

import pytest

from mwncast_node.errors import InputError, TransferError
from mwncast_node.net.channels import Network
from mwncast_node.net.streams import (
    BURST,
    DatagramSink,
    ThreadSink,
    open_datagrams,
    read_datagrams,
    read_pipe,
    write_pipe,
)
from tests.daemons import TIMEOUT, free_port, until
from tests.scenario import content

NETWORK = Network(None, "239.255.77.1", 7747)


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, TIMEOUT))


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with open(reading, "rb", buffering=0) as reader, open(writing, "wb", buffering=0) as writer:
        yield reader, writer


def test_each_write_is_read_as_it_comes_and_the_pipe_stays_blocking(pipe):
    reader, writer = pipe

    async def main():
        chunks = read_pipe(reader.fileno())
        for data in (b"a", b"no newline"):
            asyncio.get_running_loop().call_soon(writer.write, data)
            assert await anext(chunks) == data
            assert os.get_blocking(reader.fileno())
        writer.close()
        assert await anext(chunks, None) is None

    run(main())


@pytest.mark.parametrize("size", [0, 600_000])
def test_a_regular_file_serves_as_input(tmp_path, size):
    (tmp_path / "f").write_bytes(content(size))

    async def main(file):
        return b"".join([chunk async for chunk in read_pipe(file.fileno())])

    with open(tmp_path / "f", "rb") as file:
        assert run(main(file)) == content(size)


@pytest.mark.parametrize("blocking", [True, False])
def test_a_stalled_reader_shows_as_backlog_and_loses_nothing(pipe, blocking):
    (reader, writer), woken, data = pipe, threading.Event(), content(4 << 20)
    os.set_blocking(writer.fileno(), blocking)
    outlet = ThreadSink(partial(write_pipe, writer.fileno()), woken.set)
    outlet.write(data)
    outlet.write(b"end")
    assert outlet.backlog == len(data) + 3
    got = b""
    while len(got) < len(data) + 3:
        got += reader.read(1 << 20)
    assert got == data + b"end"
    assert woken.wait(TIMEOUT)
    until(lambda: outlet.backlog == 0)
    outlet.close()


def test_a_reader_that_has_gone_is_an_error(pipe):
    (reader, writer), woken = pipe, threading.Event()
    reader.close()
    outlet = ThreadSink(partial(write_pipe, writer.fileno()), woken.set)
    outlet.write(b"x")
    assert woken.wait(TIMEOUT)
    with pytest.raises(TransferError, match="its reader has gone"):
        _ = outlet.backlog


@pytest.mark.parametrize(
    ("into", "out"),
    [
        ("udp://127.0.0.1:{}?pkt_size=1316&fifo_size=9", "UDP://localhost:{}"),
        ("udp://@127.0.0.1:{}", "udp://:{}"),
        ("udp://@239.255.78.9:{}", "udp://239.255.78.9:{}?ttl=0"),
    ],
)
def test_datagrams_keep_their_boundaries_with_urls_as_players_write_them(into, out):
    port, datagrams = free_port(), [content(size) for size in (1, 1316, 1316, 65_507)]

    async def main():
        heard = read_datagrams(open_datagrams(into.format(port), NETWORK))
        outlet = DatagramSink(out.format(port), NETWORK)
        for data in datagrams:
            outlet.write(data)
        assert [await anext(heard) for _ in datagrams] == datagrams
        assert outlet.backlog == 0
        outlet.close()
        await heard.aclose()

    run(main())


def test_a_burst_is_read_in_one_turn_and_a_flood_leaves_turns_for_others():
    async def main():
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as camera:
            sock = open_datagrams(f"udp://127.0.0.1:{free_port()}", NETWORK)
            for number in range(BURST + 1):
                camera.sendto(bytes([number]), sock.getsockname())
        heard, turn = read_datagrams(sock), asyncio.Event()
        asyncio.get_running_loop().call_soon(turn.set)
        got = [((await anext(heard))[0], turn.is_set()) for _ in range(BURST + 1)]
        assert got == [(number, number == BURST) for number in range(BURST + 1)]
        await heard.aclose()
        assert sock.fileno() == -1

    run(main())


def test_a_player_that_is_not_running_is_no_error_and_a_failed_send_is_one():
    async def drain(outlet, data):
        outlet.write(data)
        for _ in range(20):
            await asyncio.sleep(0)
        assert outlet.backlog == 0

    async def main():
        outlet = DatagramSink(f"udp://127.0.0.1:{free_port()}", NETWORK)
        for _ in range(3):
            await drain(outlet, b"to nobody")
        with pytest.raises(TransferError, match="too long"):
            await drain(outlet, bytes(65_508))

    run(main())


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="reads /proc")
@pytest.mark.parametrize("turns", range(6))
def test_an_outlet_closed_at_any_moment_frees_its_socket(turns):
    async def main():
        before = set(os.listdir("/proc/self/fd"))
        outlet = DatagramSink(f"udp://127.0.0.1:{free_port()}", NETWORK)
        for turn in range(20):
            if turn == turns:
                outlet.close()
            await asyncio.sleep(0)
        assert set(os.listdir("/proc/self/fd")) <= before

    run(main())


@pytest.mark.parametrize("opener", [open_datagrams, DatagramSink])
@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("udp://127.0.0.1", "no port"),
        ("udp://127.0.0.1:65536", "out of range"),
        ("udp://[ff15::1]:1234", "an IPv6 group"),
        ("udp://239.255.77.1:7747", "the nodes themselves"),
        ("udp://@239.255.77.2:7747", "the nodes themselves"),
    ],
)
def test_bad_urls_are_refused(opener, url, cause):
    with pytest.raises(InputError, match=cause):
        opener(url, NETWORK)


def test_a_port_in_use_is_refused():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"cannot listen on .*in use"):
            open_datagrams(f"udp://127.0.0.1:{holder.getsockname()[1]}", NETWORK)
