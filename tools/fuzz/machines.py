"""Well-formed frames with wild values, thrown at a source, relays and a receiver in mid-transfer.

Whoever can send such frames can spoil a transfer. But no node may raise, hang or swell, and all must end.
"""

import zlib
from collections import deque
from collections.abc import Iterator
from functools import partial
from random import Random
from typing import Any

import msgpack
import msgspec

from mwncast_node.protocol.endpoint import Endpoint
from mwncast_node.protocol.source.send_queue import LiveQueue, PipeQueue
from mwncast_node.protocol.wire import schedule
from mwncast_node.protocol.wire.datagrams import Arrival, Transmit, join_datagrams
from mwncast_node.protocol.wire.frames import ControlFrame, Frame, Kind, Offer, PlanPart, SymbolFrame
from mwncast_node.protocol.wire.limits import PLAN_PART_SIZE
from mwncast_node.ranges import RangeSet
from tests.scenario import PAPER, Scenario, content, frames_in, star
from tools.fuzz.wild import Choices, bend

MAX_LENGTH = 2048
DATA = content(30_000)
RATE = 1e6
TIMEOUT = 1.5
ENDS_WITHIN = 60.0
"""Virtual seconds after the last wild frame."""
BUDGET = 1e6
"""Bytes sent at which an input is cut short: a node that claims a hopeless link is sent a great many."""
PAUSES = (*[0] * 10, 0.001, 0.002, 0.004, 0.01, 0.03, 0.1)
CONTENTS = ("file", "file", "one-way", "pipe", "live", "datagrams")


class CountingStore:
    """A store that only counts, since an offer may be of any size."""

    backlog = resumed = 0

    def __init__(self, offer: Offer) -> None:
        self.held, self._size = RangeSet(), offer.size

    def write(self, offset: int, data: bytes) -> None:
        self.held.add(offset, min(offset + len(data), self._size))

    def poll(self) -> bool:
        return self.held.total == self._size

    def close(self) -> None:
        pass


class Injector:
    """A transfer in virtual time, and an outsider who hears all of it."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        self.heard: dict[type, deque[Frame]] = {}
        self._known = [0, len(DATA)]
        what, topology = choices.pick(CONTENTS), choices.pick((PAPER, PAPER, star(0.9)))
        told, paced, coding, keep = (choices.below(2) for _ in range(4))
        self.scenario = scenario = Scenario(topology)
        stream = what not in ("file", "one-way")
        for name in topology.receivers:
            store = False if name == "r1" else CountingStore
            relay = name in ("r1", "r2")
            scenario.node(
                name, relay, stream, store=store, timeout=TIMEOUT, keep=keep and not relay, trace=relay
            )
        queue: Any = DATA
        if stream:
            kind = Kind.DATAGRAMS if what == "datagrams" else Kind.PIPE
            queue = PipeQueue() if what == "pipe" else LiveQueue(kind, 0.2)
            for at in range(10):
                scenario.feed(queue, 0.05 * at, DATA[3000 * at : 3000 * (at + 1)])
            scenario.feed(queue, 0.6)
        options: dict[str, Any] = {"rate": RATE if paced or what == "one-way" else None}
        if what == "one-way":
            options |= {"topology": topology, "feedback": False}
        else:
            options |= {"topology": topology} if told else {"expect": len(topology.receivers)}
        self.source = scenario.source(
            queue, timeout=TIMEOUT, coding=("dense", "systematic")[coding], **options
        )
        for endpoint in scenario.network.endpoints.values():
            endpoint.poll = partial(self._overhear, endpoint.poll)

    @property
    def running(self) -> bool:
        network = self.scenario.network
        return bool(network.endpoints) and network.sent.total() < BUDGET

    def wait(self, seconds: float) -> None:
        network = self.scenario.network
        until = network.now + seconds
        network.run(until, done=lambda: not self.running)
        if self.running:
            network.now = until

    def inject(self) -> None:
        choices, network = self._choices, self.scenario.network
        self.wait(choices.pick(PAUSES))
        if not self.heard:
            return
        frame = choices.pick(self.heard[choices.pick(list(self.heard))])
        datagrams = [msgpack.packb(row) for row in self._forge(frame)]
        spared, arrival = choices.below(16), Arrival(overrun=choices.below(8) == 7)
        for at, (label, endpoint) in enumerate(list(network.endpoints.items())):
            for channel in () if spared >> at & 1 else endpoint.machine.channels():
                # Past the emulator, which would only drop some.
                if frames := endpoint.machine.rx.parse(channel, join_datagrams(datagrams)):
                    Endpoint(endpoint.machine).receive_parsed(frames, network.now, arrival)
                    network.turn(label)
                    endpoint.machine.progress()
                if endpoint.machine.result:
                    break

    def _overhear(self, poll: Any, now: float) -> list[Transmit]:
        transmits = poll(now)
        for frame in frames_in(transmits):
            kind = SymbolFrame if isinstance(frame, SymbolFrame) else type(frame.body)
            self.heard.setdefault(kind, deque(maxlen=8)).appendleft(frame)
            self._known += [frame.sender] * (frame.sender not in self._known)
        return transmits

    def _forge(self, frame: Frame) -> Iterator[Any]:
        choices, known = self._choices, [*self._known, frame.slot]
        if isinstance(frame, ControlFrame):
            # A frame that is not newer than the real ones is mostly ignored.
            body, ahead = frame.body, choices.pick((1, 1, 0, 1000))
            if hasattr(body, "number"):
                body = msgspec.structs.replace(body, number=body.number + ahead)
            if isinstance(body, PlanPart) and ahead and (plan := schedule.join_parts([body.data])):
                data = zlib.compress(msgpack.packb(bend(plan, choices, known)))[:PLAN_PART_SIZE]
                body = msgspec.structs.replace(body, epoch=body.epoch + ahead, data=data)
            frame = msgspec.structs.replace(frame, serial=frame.serial + ahead, body=body)
        for _ in range(choices.pick((1, 1, 1, 2, 3))):
            yield bend(frame, choices, known)


def seeds() -> list[bytes]:
    draw = Random(0)
    return [draw.randbytes(draw.randrange(8, MAX_LENGTH)) for _ in range(64)]


def run(data: bytes) -> None:
    choices = Choices(data)
    injector = Injector(choices)
    injector.wait(choices.pick((0.001, 0.05, 0.15, 0.3)))
    # Waiting for the end takes most of the time, so most inputs do not.
    to_the_end = choices.below(4) == 0
    while choices.left and injector.running:
        injector.inject()
    injector.wait(ENDS_WITHIN if to_the_end else 0.05)
    assert not (to_the_end and injector.running), f"never ended: {list(injector.scenario.network.endpoints)}"
    injector.source.measured()
