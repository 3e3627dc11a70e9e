"""A source that stays: what appears in its folders goes out in batches, each a transfer of its own."""

import asyncio
import math
import os
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import SystemRandom

from msgspec import structs

from mwncast_node.api.node import OnEvent
from mwncast_node.api.threads import in_thread
from mwncast_node.content.attributes import EarlierBatch
from mwncast_node.content.send.reader import FileReader
from mwncast_node.content.send.scan import FileSelection
from mwncast_node.content.send.watch import FolderWatch
from mwncast_node.errors import InputError
from mwncast_node.protocol.results import Event, SendResult
from mwncast_node.protocol.wire.frames import Series
from mwncast_node.text import listing

LOOK_INTERVAL = 0.25
LOOKING_SHARE = 0.2
"""A large folder is looked at less often, so that looking takes at most this share of the time."""
HEARTBEAT_INTERVAL = 3.0
"""A one-way node warns after 10 s of silence, so it must miss three in a row."""
BATCH_FILES = 1000
RECALLED_TIME, RECALLED_BATCHES, RECALLED_PATHS = 60.0, 200, 2000
"""Bounds on the earlier batches that each one-way transfer lists."""
RETRY_DELAY, MAX_TRIES = 2.0, 3
"""A file is given up after so many transfers that nodes took part in and that failed."""
_SAID_ONCE = ("listening", "plan", "forecast", "tuning")

Transfer = Callable[[FileReader, Series, OnEvent], Awaitable[SendResult]]


class Watcher:
    """`transfer` sends one batch. With `one_way` there are heartbeats, and nothing says that a batch
    failed."""

    def __init__(
        self,
        paths: Sequence[Path],
        selection: FileSelection,
        one_way: bool,
        transfer: Transfer,
        on_event: OnEvent,
    ) -> None:
        self._paths, self._selection, self._one_way = paths, selection, one_way
        self._transfer, self._on_event = transfer, on_event
        self._series = Series(SystemRandom().randrange(1, 1 << 32), 0, 0, 0)
        self._recalled: deque[tuple[float, EarlierBatch]] = deque(maxlen=RECALLED_BATCHES)
        self._failures: Counter[bytes] = Counter()
        """Of the files that have not been delivered since."""
        self._said: set[str] = set()
        self._sent_at = -math.inf

    async def run(self, name: str, stop: asyncio.Event) -> SendResult:
        """The result has the totals of bytes, time and packets. The rest is of the latest batch."""
        loop, total = asyncio.get_running_loop(), SendResult(ok=True, name=name)
        watch = await in_thread(partial(FolderWatch, self._paths, self._selection))
        self._on_event(Event("watching", f"watching {listing(map(str, self._paths))}"))
        while not stop.is_set():
            began = loop.time()
            paths = await in_thread(partial(watch.complete, BATCH_FILES, began))
            pause = max(LOOK_INTERVAL, (loop.time() - began) / LOOKING_SHARE)
            while watch.warnings:
                self._on_event(Event("skipped", watch.warnings.pop(0), "warning"))
            due = paths or (self._one_way and began - self._sent_at > HEARTBEAT_INTERVAL)
            if due and not stop.is_set() and (result := await self._send(watch, paths)):
                total = _added(total, result) if paths else total
                self._sent_at = loop.time()
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await stop.wait()
        unsent = list(map(os.fsdecode, self._failures))
        error = f"{len(unsent)} file(s) were not delivered: {listing(unsent)}" if unsent else None
        return replace(total, ok=not unsent, error=error)

    async def _send(self, watch: FolderWatch, paths: list[bytes]) -> SendResult | None:
        loop, last = asyncio.get_running_loop(), self._series
        try:
            reader = await in_thread(partial(self._open, watch, paths, self._earlier(loop.time())))
        except InputError as error:
            # Most likely a file went away just now, and the next look will not find it.
            if paths and watch.unchanged(paths):
                self._on_failed(watch, paths, str(error), counts=True)
            return None
        try:
            if not await in_thread(partial(watch.unchanged, paths)):
                return None
            self._series = Series(
                last.run, last.number + 1, (last.files_before + last.files) % 2**32, len(paths)
            )
            result = await self._transfer(reader, self._series, partial(self._log, bool(paths)))
        except InputError as error:
            if not last.number:
                raise
            # The network that served before may come back.
            self._log(bool(paths), Event("interface", str(error), "warning"))
            watch.put_off(paths, loop.time() + RETRY_DELAY)
            return None
        finally:
            await in_thread(reader.close)
        if not paths:
            return result
        if not result.ok:
            self._on_failed(watch, paths, result.error or "", counts=self._one_way or bool(result.slots))
            return result
        watch.put_off(paths, math.inf)
        for path in paths:
            del self._failures[path]
        if self._one_way:
            self._recalled.append((loop.time(), EarlierBatch(self._series.number, paths)))
        names = list(map(os.fsdecode, paths))
        self._on_event(
            Event("sent", f"sent {len(names)} file(s): {listing(names)}", details={"paths": names})
        )
        return result

    def _open(self, watch: FolderWatch, paths: list[bytes], earlier: list[EarlierBatch]) -> FileReader:
        only = {*watch.names, *paths}
        for path in paths:
            while (path := path.rpartition(b"/")[0]) and path not in only:
                only.add(path)
        return FileReader(self._paths, structs.replace(self._selection, only=frozenset(only)), earlier)

    def _earlier(self, now: float) -> list[EarlierBatch]:
        chosen, room = [], RECALLED_PATHS
        for sent_at, batch in reversed(self._recalled):
            room -= len(batch.paths)
            if room < 0 or now - sent_at > RECALLED_TIME:
                break
            chosen.append(batch)
        return chosen[::-1]

    def _on_failed(self, watch: FolderWatch, paths: list[bytes], why: str, counts: bool) -> None:
        self._failures.update(dict.fromkeys(paths, int(counts)))
        hopeless = [path for path in paths if self._failures[path] >= MAX_TRIES]
        watch.put_off(paths, asyncio.get_running_loop().time() + RETRY_DELAY)
        watch.put_off(hopeless, math.inf)
        then = (
            f"Giving up on {listing(map(os.fsdecode, hopeless))}" if hopeless else "They will be sent again"
        )
        self._on_event(Event("failed", f"{len(paths)} file(s) were not delivered: {why}. {then}", "warning"))

    def _log(self, has_files: bool, event: Event) -> None:
        """What every batch would repeat is said once. A heartbeat says only what is wrong."""
        once = event.kind in _SAID_ONCE
        if event.kind == "listening" or has_files or (event.level != "info" and not once):
            if event.kind not in self._said:
                self._on_event(event)
            if once:
                self._said.add(event.kind)


def _added(total: SendResult, batch: SendResult) -> SendResult:
    summed = ("bytes", "seconds", "sent_bytes", "packets", "repairs", "content_bytes", "slots", "symbols")
    return replace(batch, **{name: getattr(total, name) + getattr(batch, name) for name in summed})
