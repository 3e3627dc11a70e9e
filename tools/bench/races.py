"""The races: who takes part, and what the network does to them."""

from dataclasses import dataclass, field

from mwncast_node.planning.example import paper_example
from tools.bench.network import Lan

MB = 1_000_000
SOURCE = "s"
PEERS = ("uftp", "udpcast")


@dataclass(frozen=True)
class Race:
    name: str
    about: str
    size: int
    receivers: int
    tools: tuple[str, ...] = ("mwncast",)
    prp: dict[tuple[str, str], float] = field(default_factory=dict)
    """The links that lose multicast datagrams. The way back to the source loses none, for any tool."""
    cap: float | None = None
    """Bits a second that each host can send. Every tool is told."""
    relays: tuple[str, ...] = ()
    """With relays, mwncast is given the link table too."""
    queue: int | None = None
    """Bytes that wait at a bottleneck, of which mwncast is not told."""
    at_source: bool = False
    """The bottleneck is the source's own interface, and not the switch's port to the last receiver."""
    loopback: bool = False

    @property
    def names(self) -> list[str]:
        return [f"r{number}" for number in range(1, self.receivers + 1)]

    def network(self) -> Lan:
        hosts = [SOURCE] if self.loopback else [SOURCE, *self.names]
        lan = Lan(hosts, split=bool(self.prp or self.queue))
        for (sender, receiver), prp in self.prp.items():
            lan.lose(sender, receiver, 1 - prp)
        for name in hosts if self.cap else ():
            lan.cap(name, self.cap)
        if self.queue and self.at_source:
            lan.cap(SOURCE, BOTTLENECK, self.queue)
        elif self.queue:
            lan.narrow(hosts[-1], BOTTLENECK, self.queue)
        return lan


def _from_source(receivers: int, prp: float) -> dict[tuple[str, str], float]:
    return {(SOURCE, f"r{number}"): prp for number in range(1, receivers + 1)}


def _weak_links() -> dict[tuple[str, str], float]:
    table = paper_example()
    senders = (table.source, *table.receivers)
    return {(a, b): table.prp(a, b) for a in senders for b in table.receivers if a != b}


BOTTLENECK = 20e6
_ALL = ("mwncast", *PEERS)

# fmt: off
RACES = {race.name: race for race in (
    Race("clean", "3 receivers, no loss, no cap", 200 * MB, 3, ("mwncast", "mwncast-key", *PEERS)),
    Race("light", "3 receivers at 5% loss, no cap", 50 * MB, 3, _ALL, _from_source(3, 0.95)),
    Race("weak", "PRP 0.7, 0.9 and 0.4, 50 Mbit/s", 20 * MB, 3, _ALL, _weak_links(), 50e6, ("r1", "r2")),
    Race("crowd", "10 receivers at 10% loss, 50 Mbit/s", 20 * MB, 10, (*_ALL, "flute"),
         _from_source(10, 0.9), 50e6),
    Race("loopback", "1 receiver on loopback", 200 * MB, 1, loopback=True),
    Race("large", "1 receiver on loopback", 2000 * MB, 1, loopback=True),
    Race("short-queue", "20 Mbit/s at the switch, 64 kB queue", 20 * MB, 2, queue=64_000),
    Race("long-queue", "20 Mbit/s at the switch, 8 MB queue", 20 * MB, 2, queue=8 << 20),
    Race("own-queue", "20 Mbit/s at the source, 8 MB queue", 20 * MB, 2, queue=8 << 20, at_source=True),
)}
# fmt: on
