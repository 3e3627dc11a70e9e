"""The names at the top of the package, and what a program that runs nodes may count on."""

import ast
import asyncio
import os
import random
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import mwncast_node
from mwncast_node import InputError, NodeOptions, SendOptions, receive, relay, send
from tests.daemons import TIMEOUT, environment


def test_a_type_checker_and_a_program_get_the_same_objects():
    tree = ast.parse(Path(mwncast_node.__file__).read_text())
    typed = {
        alias.asname or alias.name: getattr(import_module(node.module), alias.name)
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mwncast_node")
        for alias in node.names
    }
    assert typed == {name: getattr(mwncast_node, name) for name in mwncast_node.__all__}
    assert set(typed) < set(dir(mwncast_node))
    assert not hasattr(mwncast_node, "sned")


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import mwncast_node", "asyncio numpy typer mwncast_node.coding"),
        ("from mwncast_node import send, receive", "numpy galois highspy typer rich cryptography"),
        ("import mwncast_node.cli.main", "asyncio numpy matplotlib jinja2 yaml mwncast_node.coding"),
    ],
)
def test_an_import_loads_only_what_it_needs(code, unwanted):
    script = f"{code}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], env=environment(), text=True).split()
    assert set(loaded) & set(unwanted.split()) == set()


@pytest.fixture
def node(daemons):
    return lambda name, **more: NodeOptions(name=name, group=daemons.group, port=daemons.port, **more)


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "data.bin"
    path.write_bytes(random.Random(1).randbytes(2_000_000))
    return path


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, TIMEOUT))


def test_cancelling_a_source_tells_its_receiver_and_the_next_run_resumes(node, file, tmp_path):
    async def main():
        slow = asyncio.create_task(send(file, SendOptions(expect=1, rate=1e6), node("s")))

        def watch(progress):
            if progress.done > 20_000 and not slow.cancelling():
                slow.cancel()

        first = await receive(tmp_path / "out", node("r1"), on_progress=watch)
        with pytest.raises(asyncio.CancelledError):
            await slow
        again = send(file, SendOptions(expect=1), node("s")), receive(tmp_path / "out", node("r1"))
        return first, *await asyncio.gather(*again)

    first, sent, second = run(main())
    assert (first.ok, first.error) == (False, "the source stopped: cancelled")
    assert sent.ok and second.resumed > 20_000
    assert (tmp_path / "out" / file.name).read_bytes() == file.read_bytes()


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts descriptors in /proc")
@pytest.mark.parametrize("portable", ["0", "1"])
def test_nodes_leave_no_task_or_descriptor_behind(node, file, tmp_path, monkeypatch, portable):
    monkeypatch.setenv("MWNCAST_PORTABLE", portable)
    file.write_bytes(b"short")

    async def main():
        before = set(os.listdir("/proc/self/fd")), asyncio.all_tasks()
        results = await asyncio.gather(
            send(file, SendOptions(expect=2), node("s")),
            receive(tmp_path / "out", node("r1")),
            relay(None, node("r2")),
        )
        waiting = asyncio.create_task(receive(tmp_path / "out", node("r1"), stop=asyncio.Event()))
        await asyncio.sleep(0.01)
        waiting.cancel()
        await asyncio.wait([waiting])
        with pytest.raises(InputError):
            await send(file, node=node("s", interface="no-such-interface"))
        await asyncio.sleep(0.01)
        assert all(result.ok for result in results)
        assert len(os.listdir("/proc/self/fd")) <= len(before[0])
        assert asyncio.all_tasks() == before[1]

    run(main())


def test_an_exception_in_a_callback_reaches_the_caller(node, tmp_path):
    def broken(event):
        raise LookupError(event.kind)

    with pytest.raises(LookupError, match="listening"):
        run(receive(tmp_path / "out", node("r1"), on_event=broken))
