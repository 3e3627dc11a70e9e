"""The geometry of the report's charts. The template draws it as SVG, so the page needs no script."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mwncast_node.lab.testbed.outcome import LinkOutcome, RunOutcome

WIDTH = 900
LABELLED_LINKS = 12
"""With more links than this, their PRPs show only on hovering."""


@dataclass(frozen=True)
class Axis:
    """Maps values from 0 to `top`, a round number, onto the coordinates from `start` to `end`."""

    top: float
    step: float
    start: float
    end: float

    @classmethod
    def covering(cls, most: float, start: float, end: float, steps: int = 4, least: float = 0.0) -> "Axis":
        rough = max(most / steps, least) or 1.0
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough * (1 - 1e-9))
        return cls(step * max(1, math.ceil(most / step - 1e-9)), step, start, end)

    def __call__(self, value: float) -> float:
        return round(self.start + (self.end - self.start) * min(value, self.top) / self.top, 1)

    @property
    def ticks(self) -> list[float]:
        return [round(at * self.step, 9) for at in range(round(self.top / self.step) + 1)]


@dataclass(frozen=True)
class Vertex:
    name: str
    kind: str
    x: float
    y: float


@dataclass(frozen=True)
class Arrow:
    link: LinkOutcome
    relayed: bool
    start: Vertex
    end: Vertex


class NetworkMap:
    """The source, the planned relays and the rest in three columns, joined by the plan's links."""

    def __init__(self, outcome: RunOutcome) -> None:
        used = [link for link in outcome.links if link.share and link.prp]
        relays = {name: at for at, name in enumerate(outcome.relays)}
        relay_links: dict[str, list[LinkOutcome]] = {name: [] for name in outcome.nodes if name not in relays}
        for link in used:
            if link.sender in relays and link.receiver in relay_links:
                relay_links[link.receiver].append(link)

        def level(name: str) -> float:
            """A receiver's vertical position: near the relays that it hears most, so that few lines cross."""
            total = sum(link.share for link in relay_links[name])
            return (
                sum(relays[link.sender] * link.share for link in relay_links[name]) / total
                if total
                else math.inf
            )

        columns = {
            "source": [outcome.source_name],
            "relay": list(relays),
            "receiver": sorted(relay_links, key=level),
        }
        self.height = max(200, 20 + 24 * len(relay_links), 20 + 40 * len(relays))
        self.vertices = {
            name: Vertex(name, kind, x, round(10 + (self.height - 10) * (at + 0.5) / len(names), 1))
            for (kind, names), x in zip(columns.items(), (90, 390, 690), strict=True)
            for at, name in enumerate(names)
        }
        self.edges = [
            Arrow(link, link.sender in relays, self.vertices[link.sender], self.vertices[link.receiver])
            for link in used
        ]
        self.labelled = len(self.edges) <= LABELLED_LINKS


def backlog_path(points: Sequence[tuple[int, int]], x: Axis, y: Axis) -> str:
    """An SVG path of the backlog. Points that share a column of pixels give it their peak."""
    peaks: dict[float, int] = {}
    for slot, backlog in points:
        column = round(x(slot) * 2) / 2
        peaks[column] = max(backlog, peaks.get(column, 0))
    return "M" + "L".join(f"{column:g} {y(peak):g}" for column, peak in peaks.items())


def histogram(counts: Sequence[tuple[int, int]], x: Axis, floor: float, height: float) -> str:
    """An SVG path of bars, the tallest of `height`. Bins span whole slots, so all are equally wide."""
    width = math.ceil(x.top / 50)
    bins: dict[int, int] = {}
    for delay, count in counts:
        at = min(delay, math.ceil(x.top) - 1) // width
        bins[at] = bins.get(at, 0) + count
    tallest = max(bins.values())
    bars = ((x(at * width), x((at + 1) * width), height * count / tallest) for at, count in bins.items())
    return "".join(
        f"M{left:g} {floor:g}v-{max(0.5, up):.1f}H{right:g}V{floor:g}z" for left, right, up in bars
    )
