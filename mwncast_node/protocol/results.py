"""What a node tells its user: events and progress while it runs, and a result at the end."""

from dataclasses import dataclass, field
from typing import Any, Literal

from mwncast_node.planning.model import Topology

Cause = Literal["link", "cpu", "disk", "rate", "input", "reader", "ramp"]

OUTCOMES = ("delivered", "failed", "superseded")
"""How a transfer can end. It is superseded when a restarted source takes it over, or it never started."""
DROP_REASONS = (
    "malformed", "other_version", "foreign", "implausible", "wrong_size", "keyed", "unkeyed", "wrong_key",
    "replayed", "unwelcomed", "too_many_nodes", "output_failed", "expired", "empty", "input_overflow",
)  # fmt: skip
"""The last three are a live stream's own datagrams, dropped at the source."""


@dataclass(frozen=True)
class Event:
    """Something worth a line in a log."""

    kind: str
    message: str
    level: Literal["info", "warning", "error"] = "info"
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Limit:
    """What holds the rate back."""

    node: str
    cause: Cause

    def __str__(self) -> str:
        return {
            "link": f"the link at {self.node}",
            "cpu": f"the CPU of {self.node}",
            "disk": f"the disk of {self.node}",
            "rate": "--rate",
            "input": "the input",
            "reader": f"the reader at {self.node}",
            "ramp": "the rate, which is still rising",
        }[self.cause]


@dataclass(frozen=True)
class LinkCount:
    heard: int
    prp: float


@dataclass(frozen=True)
class NodeStatus:
    """A node as the source sees it."""

    ok: bool
    state: str
    """One of absent, receiving, relaying, done, failed, silent and dismissed."""
    held: int = 0
    lost: int = 0
    """Packets that coding did not recover, and that had to be sent again."""
    overruns: int = 0
    """About how many frames its socket had no room for: the host was too slow, which is not link loss."""
    capacity: float = 0.0
    links: dict[str, LinkCount] = field(default_factory=dict)
    error: str | None = None


@dataclass(frozen=True)
class Progress:
    phase: Literal["waiting", "transferring", "finished"]
    label: str = ""
    done: int = 0
    """Bytes held: by this node, or for a source by the node that is furthest behind."""
    total: int | None = None
    """None for a stream."""
    slots: int = 0
    lost: int = 0
    speed: float = 0.0
    rate: float = 0.0
    limit: Limit | None = None
    bottleneck: str | None = None
    """The node whose links set the speed."""
    nodes: dict[str, NodeStatus] = field(default_factory=dict)
    links: dict[str, LinkCount] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    sent_bytes: int = 0
    transfers: dict[str, int] = field(default_factory=lambda: dict.fromkeys(OUTCOMES, 0))
    """How many have ended in each way since the process started."""


@dataclass(kw_only=True)
class Result:
    ok: bool
    name: str
    error: str | None = None
    bytes: int = 0
    seconds: float = 0.0
    """From the first data slot."""
    backend: str = ""
    dropped: dict[str, int] = field(default_factory=dict)
    """Datagrams dropped, by reason."""
    sent_bytes: int = 0
    """Everything that this node put on the wire, with IP and UDP headers."""
    files: dict[str, str] = field(default_factory=dict)
    """SHA-256 by name."""


@dataclass(kw_only=True)
class SendResult(Result):
    packets: int = 0
    repairs: int = 0
    """Packets sent again, in repair or in a later pass."""
    content_bytes: int = 0
    """Bytes of content put in packets, repairs included."""
    slots: int = 0
    symbols: int = 0
    """Those of the slots that the source did not leave to relays."""
    throughput: float = 0.0
    capacity: float = 0.0
    window: int = 0
    speed: float = 0.0
    coding: str = ""
    packet_size: int = 0
    rate: float = 0.0
    """Bits a second that the source was pacing to at the end."""
    reached_rate: float = 0.0
    """Bits a second that it did send, over the time when it had data waiting."""
    limit: Limit | None = None
    complete: float | None = None
    """Without feedback: the predicted chance that every node has a whole copy."""
    relays: list[str] = field(default_factory=list)
    nodes: dict[str, NodeStatus] = field(default_factory=dict)
    plans: list[dict[str, Any]] = field(default_factory=list)
    """The latest changes of plan, speed or window."""
    measured: Topology | None = None
    """The links as the nodes reported them."""


@dataclass(kw_only=True)
class ReceiveResult(Result):
    links: dict[str, LinkCount] = field(default_factory=dict)
    slots: int = 0
    """From the first slot that this node heard to the one in which it had everything."""
    decoded: int = 0
    lost: int = 0
    """Packets that coding did not recover."""
    skipped: int = 0
    """Bytes of a stream that missed their deadline."""
    gaps: int = 0
    overruns: int = 0
    relayed: int = 0
    """Slots in which this node sent."""
    resumed: int = 0
    """Bytes that were on disk already."""
    transfers: int = 1
    refused: bool = False
    """The failure lies in this node's arguments, such as a file that it may not overwrite."""
    trace: dict[str, Any] | None = None
