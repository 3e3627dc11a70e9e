"""Closed forms for a node's loss, delay and tail. Pure Python: the source asks several times a second.

A node's lag is taken as a Brownian motion between the two barriers, with the real walk's exponent and an
allowance for its overshoot. The tests hold this to the exact chain, and to the simulator for a second hop.
"""

from collections.abc import Callable
from math import erfc, exp, expm1, log, log1p, pi, sqrt

from mwncast_node.analysis.nodes import Feed, Node
from mwncast_node.analysis.walk import divergence, doomed, exponent, overshoot
from mwncast_node.coding.window import Coding

MAX_RUN = 16384
"""The most undecoded packets that a decoder holds."""

_INDEPENDENT = 255 / 256
"""The chance in GF(2^8) that the last symbol that a node needs is of use."""


class Lag:
    """How far behind one feed leaves a node at one speed."""

    def __init__(self, feed: Feed, speed: float, coding: Coding, dispersion: float) -> None:
        busy = min(speed / feed.part, 1 - 1e-9)
        theta = exponent(feed.prp, busy)
        self.slack = feed.capacity - speed
        self.theta = theta / dispersion
        """The decay of the chance of lacking so many symbols."""
        self.recovery = feed.part * divergence(feed.prp, busy) / dispersion if theta > 0 else 0.0
        """The decay, a slot, of the chance that an undecoded run goes on."""
        self.missed = 1.0
        """The share of packets that have to be decoded."""
        self.stretch = 1.0
        """The symbols lacked for each packet of age that the oldest unseen packet has."""
        if coding == "systematic":
            self.missed = 1 - feed.direct
            bounded = min(max(theta, -30.0), 30.0) or 1e-9
            heard = log1p(feed.prp * expm1(-bounded)) / bounded
            self.stretch = 1 + feed.direct / feed.prp * heard
        self.margin = overshoot(feed.prp)
        """The walk's overshoot at the two barriers, in symbols."""


class Estimate:
    """One node at one speed."""

    def __init__(self, node: Node, speed: float, coding: Coding, dispersion: float = 1.0) -> None:
        self.node, self.speed, self.dispersion = node, speed, dispersion
        self.own = Lag(node.feed, speed, coding, dispersion)
        self.upstream = Lag(node.upstream, speed, coding, dispersion) if node.upstream else None

    def loss(self, window: int, packets: int | None = None) -> float:
        """The share of packets lost, out of `packets` or of an endless stream."""
        if packets is not None and packets <= window:
            return 0.0
        own = self.own
        room = window * own.stretch + own.margin
        share = self._through_relays(doomed, room)
        if packets is None or packets > MAX_RUN:
            share += self.late(MAX_RUN / self.speed)
        return own.missed * min(share, 1.0) * (1 - window / packets if packets else 1)

    def run(self, window: int) -> float:
        """The mean number of packets lost together."""
        own = self.own
        if own.slack <= 0:
            return 1.0
        barrier = own.theta * (window * own.stretch + own.margin)
        return max(
            own.missed
            * self.speed
            * max(barrier - 1, barrier**2 / 6 * (barrier < 1.3))
            / (own.slack * own.theta),
            1.0,
        )

    def late(self, slots: float) -> float:
        """The chance that a packet waits longer than this to be decoded, along with all before it."""
        own = self.own
        if own.slack <= 0:
            return 1.0
        rate = own.recovery
        if self.upstream and self.upstream.recovery > 0:
            rate = 1 / (1 / rate + 0.7 / self.upstream.recovery)
        z = sqrt(2 * rate * slots)
        return max((1 + z * z) * erfc(z / sqrt(2)) - z * sqrt(2 / pi) * exp(-z * z / 2), 0.0)

    def tail(self, packets: float, window: int, risk: float) -> float:
        """Slots at rest after `packets` packets, until the chance that the node has not decoded is `risk`."""
        feed, own = self.node.feed, self.own
        surprise = -log(risk)
        if self.upstream and own.theta > 0:
            room = surprise / own.theta
            surprise += log(max(self._through_relays(lambda y: exp(-y), room) / risk, 1.0))
        # Chernoff's bound holds for any tilt from the walk's own exponent up.
        prp = feed.prp * _INDEPENDENT
        best = float("inf")
        tilt = max(own.theta * self.dispersion, 0.01)
        while True:
            rate = -feed.part * log1p(feed.prp * expm1(-tilt))
            rest = -feed.part * log1p(prp * expm1(-tilt))
            lag = min((packets - 1) * max(tilt - rate / self.speed, 0.0), window * tilt)
            slots = (surprise * self.dispersion + lag) / rest
            if slots >= best:
                break
            best = slots
            if tilt > 8:
                break
            tilt *= 1.5
        return best + (2 / feed.capacity if feed.part < 0.999 or self.upstream else 0)

    def _through_relays(self, chance: Callable[[float], float], room: float) -> float:
        """A chance that falls with θ·room for one queue, for the node's queue behind its relays' queue."""
        own = self.own.theta * room
        if self.upstream is None or own <= 0:
            return chance(own)
        other = self.upstream.theta * room
        if other <= 0:
            return 1.0
        # The tail of the longest path through two Brownian queues, which is 0/0 where they are alike.
        if abs(other - own) < 0.01 * own:
            other = 1.01 * own
        apart = (own + other) ** 2 * (chance(own) + chance(other))
        both = (apart - 8 * own * other * chance((own + other) / 2)) / (own - other) ** 2
        return max(both, chance(own))
