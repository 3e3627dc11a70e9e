"""Running a receiver or a relay."""

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from random import SystemRandom

from mwncast_node.api.node import NodeOptions, OnEvent, OnProgress, driver_for, protection_for, run
from mwncast_node.api.threads import in_thread
from mwncast_node.content.receive.store import OutputFolder, prepare_out
from mwncast_node.errors import InputError
from mwncast_node.net.streams import DatagramSink, ThreadSink, is_stream, write_pipe
from mwncast_node.protocol.receiver.machine import Receiver
from mwncast_node.protocol.results import ReceiveResult

Out = str | os.PathLike[str] | Callable[[bytes], object]


async def receive(
    out: Out,
    node: NodeOptions | None = None,
    *,
    keep: bool = False,
    overwrite: bool = False,
    trace: bool = False,
    on_event: OnEvent | None = None,
    on_progress: OnProgress | None = None,
    stop: asyncio.Event | None = None,
) -> ReceiveResult:
    """Receive one transfer, or with `keep` one after another until `stop` is set.

    `out` is a folder for files. For a stream it is "-", "udp://HOST:PORT", or a function that is called, in
    a thread of its own, with each piece in order. Raises InputError for bad arguments. A transfer that falls
    short is a result whose `ok` is false.
    """
    return await _take_part(out, node, False, keep, overwrite, trace, on_event, on_progress, stop)


async def relay(
    out: Out | None = None,
    node: NodeOptions | None = None,
    *,
    keep: bool = False,
    overwrite: bool = False,
    trace: bool = False,
    on_event: OnEvent | None = None,
    on_progress: OnProgress | None = None,
    stop: asyncio.Event | None = None,
) -> ReceiveResult:
    """As `receive`, but the source may also schedule this node to send. With no `out` it keeps no copy."""
    return await _take_part(out, node, True, keep, overwrite, trace, on_event, on_progress, stop)


async def _take_part(
    out: Out | None,
    node: NodeOptions | None,
    relaying: bool,
    keep: bool,
    overwrite: bool,
    trace: bool,
    on_event: OnEvent | None,
    on_progress: OnProgress | None,
    stop: asyncio.Event | None,
) -> ReceiveResult:
    node = node or NodeOptions()
    network = node.network()

    def wake() -> None:
        driver.wake_from_thread()

    async with AsyncExitStack() as stack:
        folder: OutputFolder | None = None
        sink: ThreadSink | DatagramSink | None = None
        if callable(out) or out == "-":
            sink = ThreadSink(out if callable(out) else partial(write_pipe, 1), wake)
        elif is_stream(out):
            sink = DatagramSink(str(out), network)
        elif out == "":
            raise InputError("--out is empty")
        elif out is not None:
            folder = OutputFolder(Path(out), overwrite, wake)
            stack.push_async_callback(in_thread, folder.close)
        if sink:
            stack.callback(sink.close)
        machine = Receiver(
            node.name or socket.gethostname() or "node",
            store=folder.open if folder else None,
            sink=sink,
            relay=relaying,
            keep=keep,
            ids=SystemRandom(),
            now=asyncio.get_running_loop().time(),
            seed=node.seed,
            protection=protection_for(node),
            headers=network.headers,
            timeout=node.timeout,
            trace=trace,
        )
        stack.callback(machine.close)
        if folder:
            await in_thread(partial(prepare_out, folder.path))
        driver = driver_for(machine, node, network, on_event, on_progress)
        result = await run(driver, stop, partial(driver.stop, "interrupted"))
        assert isinstance(result, ReceiveResult)
        if folder and result.ok:
            result.files = folder.files
        return result
