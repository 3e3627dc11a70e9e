"""What the three roles have in common, as their driver sees them."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from mwncast_node.protocol.results import Progress, Result
from mwncast_node.protocol.wire.frames import Body, ControlFrame, Frame, Probe
from mwncast_node.protocol.wire.symbols import Heard

NEVER = float("inf")
SILENCE = 10.0
"""Seconds without a word after which a source gives up on a node, and a node on its source."""
PROBES = 16
"""Frames in a burst of probes."""

Job = Callable[[], Callable[[], None]]
"""Slow work to run off the loop. What it returns is to be called back on the loop."""


@dataclass(frozen=True)
class Event:
    """Something worth a line in a log."""

    kind: str
    message: str
    level: Literal["info", "warning", "error"] = "info"
    details: dict[str, Any] = field(default_factory=dict)


class Arrival(NamedTuple):
    """What the socket knows about a batch of datagrams."""

    overrun: bool = False
    """Some before it were dropped because this host was too slow."""
    waited: float = 0.0
    """Seconds that it waited to be read."""


class ControlFrameBuilder:
    """Puts one node's control frames in their envelopes."""

    def __init__(self, transfer: int, node: int, name: str) -> None:
        self.transfer = transfer
        self.node = node
        self.name = name
        self._serial = 0

    def say(self, body: Body, channel: int, slot: int) -> Frame:
        self._serial += 1
        return ControlFrame(self.transfer, self.node, channel, slot, self._serial, self.name, body)

    def probe(self, channel: int, slot: int) -> list[Frame]:
        body = Probe(self._serial, PROBES)
        return [self.say(body, channel, slot) for _ in range(PROBES)]


class Machine(ABC):
    """A node with no I/O inside: hand it frames and the time, and take frames, events and jobs."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.transfer = 0
        """The id of the transfer that the node is part of."""
        self.drops: Counter[str] = Counter()
        self.events: list[Event] = []
        self.jobs: list[Job] = []
        self.result: Result | None = None
        """Set when the node is finished."""

    @abstractmethod
    def receive(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        """Take in frames that came on one channel. Call `poll` afterwards."""

    @abstractmethod
    def poll(self, now: float, blocked: bool = False) -> Sequence[Heard]:
        """The frames that are due. `blocked` says that earlier ones still wait for the socket."""

    @abstractmethod
    def deadline(self) -> float:
        """When to call `poll` again if nothing arrives."""

    @abstractmethod
    def channels(self) -> Sequence[int]:
        """The channels whose frames this node wants."""

    @abstractmethod
    def tuned(self, slot: int) -> int | None:
        """The channel that a single radio would listen to in this slot, or None if it is sending."""

    @abstractmethod
    def stop(self, reason: str, now: float) -> None:
        """Give up. The node may need a few more turns to say so before `result` is set."""

    @abstractmethod
    def progress(self) -> Progress:
        """A snapshot for status lines and metrics."""
