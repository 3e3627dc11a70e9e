"""The default rate control behind a policer or a queue, after the source or after a relay."""

from collections import Counter
from itertools import product
from random import Random
from typing import NamedTuple

from tests.scenario import Scenario, content
from tests.swarm.network import HEADERS, DropTailQueue, Policer

RATES = (500e3, 2e6, 20e6, 100e6)
SPAN = 0.5
"""Seconds over which the rate offered is taken."""


class Limiter(NamedTuple):
    kind: str
    rate: float
    deep: bool
    after: str = "s"
    loss: float = 0.0
    delay: float = 0.0

    @property
    def depth(self):
        """In bytes: 16 kB or 2 ms if it is shallow, and 270 kB or a quarter of a second if it is deep."""
        return max(270_000, self.rate / 32) if self.deep else max(16_000, self.rate / 4000)

    def __str__(self):
        extra = f", {self.loss:.0%} loss" * bool(self.loss) + f", {self.delay:g} s" * bool(self.delay)
        depth = "deep" if self.deep else "shallow"
        return f"{depth} {self.kind} of {self.rate / 1e6:g} Mbit/s after {self.after}{extra}"


class Carried(NamedTuple):
    goodput: float
    """As a share of what the limiter and the loss let through."""
    peak: float
    """The most that was offered after the first second, as a multiple of the limit."""
    dropped: float


CASES = [Limiter(*each) for each in product(("policer", "queue"), RATES, (False, True), ("s", "r"))]


def run(limiter, seed=0, seconds=None, **options):
    """A file that takes the limiter `seconds`. With a relay, the far node hears nothing else."""
    seconds = seconds or (20 if limiter.rate < 2e6 else 10 if limiter.rate < 20e6 else 4)
    scenario, data = Scenario(seed=seed), content(int(limiter.rate * seconds / 8 * (1 - limiter.loss)))
    network, draw, offered, counts = scenario.network, Random(seed), Counter(), Counter()
    stage = {"queue": DropTailQueue, "policer": Policer}[limiter.kind](limiter.rate, limiter.depth)
    relayed = limiter.after == "r"

    def path(sender, receiver, channel, batch):
        if relayed and {sender, receiver} == {"s", "far"}:
            return []
        if (sender, receiver) != (limiter.after, "far"):
            return [(limiter.delay, batch)]
        flights = {}
        for datagram in batch:
            offered[round(network.now * 100)] += len(datagram) + HEADERS
            times = stage(network.now, len(datagram) + HEADERS)
            counts[bool(times)] += 1
            for time in times if draw.random() >= limiter.loss else ():
                # Whole milliseconds, since each arrival costs the receiver a turn.
                flights.setdefault(round(time - network.now + limiter.delay, 3), []).append(datagram)
        return flights.items()

    network.path = path
    scenario.node("far")
    if relayed:
        scenario.node("r", relay=True)
    scenario.source(data, expect=1 + relayed, **options)
    result = scenario.run(limit=20 * seconds + 30)
    scenario.assert_exact(data)
    first, steps = round(100 * (scenario.events("started")[0][0] + 1)), round(100 * SPAN)
    spans = (sum(offered[at] for at in range(start, start + steps)) for start in range(first, max(offered)))
    goodput = 8 * len(data) / result.seconds / limiter.rate / (1 - limiter.loss)
    peak = 8 * max(spans, default=0) / SPAN / limiter.rate
    return Carried(goodput, peak, counts[False] / counts.total()), scenario
