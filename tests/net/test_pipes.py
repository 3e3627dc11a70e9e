"""The ways in and out of a stream, on real pipes."""

import asyncio
import os
import threading
from functools import partial

import pytest

from mwncast_node.errors import TransferError
from mwncast_node.net import pipes
from mwncast_node.net.pipes import ThreadSink, read_pipe, write_pipe
from tests.daemons import TIMEOUT, until
from tests.scenario import content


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
    run(outlet.close())


def test_a_reader_that_has_gone_is_an_error(pipe):
    (reader, writer), woken = pipe, threading.Event()
    reader.close()
    outlet = ThreadSink(partial(write_pipe, writer.fileno()), woken.set)
    outlet.write(b"x")
    assert woken.wait(TIMEOUT)
    with pytest.raises(TransferError, match="its reader has gone"):
        _ = outlet.backlog


def test_closing_a_sink_delivers_the_rest_and_ends_its_thread():
    threads, got = threading.enumerate(), []
    outlet = ThreadSink(got.append, lambda: None)
    for number in range(1000):
        outlet.write(number.to_bytes(2))
    run(outlet.close())
    assert len(got) == 1000 and set(threading.enumerate()) <= set(threads)


def test_a_stalled_reader_does_not_hold_the_end_up_and_is_given_nothing_after_it(monkeypatch):
    monkeypatch.setattr(pipes, "DRAIN_TIME", 0.05)
    threads, got, released = threading.enumerate(), [], threading.Event()
    outlet = ThreadSink(lambda data: (got.append(data), released.wait(TIMEOUT)), lambda: None)
    outlet.write(b"first")
    outlet.write(b"second")
    until(lambda: got)
    run(outlet.close())
    released.set()
    until(lambda: set(threading.enumerate()) <= set(threads))
    assert got == [b"first"]
