"""Closed forms for a node's loss, delay and tail. Pure Python: the source asks several times a second.

A node's lag is taken as a Brownian motion between the two barriers, with the real walk's exponent and an
allowance for its overshoot. The tests hold this to the exact chain, and to the simulator for a second hop.
"""

from collections.abc import Callable
from math import acos, erfc, exp, expm1, log, log1p, pi, sqrt

from mwncast_node.analysis.nodes import EquivalentChannel, NodeModel
from mwncast_node.analysis.walk import divergence, exponent, loss_share, overshoot
from mwncast_node.coding.window import Coding

MAX_RUN = 16384
"""The most undecoded packets that a decoder holds."""

_INDEPENDENT = 255 / 256
"""The chance in GF(2^8) that the last symbol that a node needs is of use."""


_IN_STEP = (3 - sqrt(5)) / 2
"""At this speed, and at 1 less it, the slots that take packets in keep step with the even schedule."""
_STEP_WIDTH = 0.02
_STEP_DEPTH = 0.7


def _most_uncoded(channel: EquivalentChannel, speed: float) -> float:
    """The share of packets that a node hears uncoded, in the stretches where that share is highest.

    In step with the schedule, its turns to hear the source fall on the uncoded slots for hundreds of slots
    on end, which leaves it few coded ones. The width and depth are fitted to the simulator.
    """
    nearness = 1 - abs(min(speed, 1 - speed) - _IN_STEP) / _STEP_WIDTH
    if nearness <= 0 or channel.duty_cycle > 0.999 or channel.source_share < 1:
        return channel.uncoded
    return channel.direct + _STEP_DEPTH * nearness * (
        min(channel.direct / speed, channel.prp) - channel.direct
    )


class Lag:
    """How far behind one channel leaves a node at one speed."""

    def __init__(self, channel: EquivalentChannel, speed: float, coding: Coding, dispersion: float) -> None:
        busy = min(speed / channel.duty_cycle, 1 - 1e-9)
        theta = exponent(channel.prp, busy)
        self.slack = channel.capacity - speed
        self.theta = theta / dispersion
        """The decay of the chance of lacking so many symbols."""
        self.recovery = channel.duty_cycle * divergence(channel.prp, busy) / dispersion if theta > 0 else 0.0
        """The decay, a slot, of the chance that an undecoded run goes on."""
        self.missed = 1.0
        """The share of packets that have to be decoded."""
        self.lag_scale = 1.0
        """The symbols lacked for each packet of age that the oldest unseen packet has."""
        if coding == "systematic":
            self.missed = 1 - channel.uncoded
            bounded = min(max(theta, -30.0), 30.0) or 1e-9
            heard = log1p(channel.prp * expm1(-bounded)) / bounded
            self.lag_scale = 1 + _most_uncoded(channel, speed) / channel.prp * heard
        self.margin = overshoot(channel.prp)
        """The walk's overshoot at the two barriers, in symbols."""

    def barrier(self, window: int) -> float:
        """θ times the lag at which a packet leaves the window unseen."""
        return self.theta * (window * self.lag_scale + self.margin)


def _wait_for_both(node: NodeModel, own: Lag, upstream: Lag) -> float:
    """The mean slots that a second hop adds to an undecoded run.

    A relay's mix covers what it has not decoded too, so a run ends only when the relay and the node have
    caught up at once. That is the corner of a wedge, which the two lags avoid by a power of the slack that
    the wedge's angles give. The two constants and the cap on the power are fitted to long runs of a line.
    """
    assert node.upstream
    tight, loose = sorted((own.slack, upstream.slack))
    if tight <= 0:
        return 0.0
    first, second = node.upstream.variance, node.channel.variance
    opposed = node.anticorrelation * sqrt(first * second)
    between = first + second + 2 * opposed
    spread = sqrt(first * between)
    wedge = max(acos(min((first + opposed) / spread, 1.0)), 1e-9)
    power = min((pi - acos(node.anticorrelation)) / wedge - 1, 2.0)
    return float(0.65 * between / (tight * loose) * (0.15 * spread / loose) ** power)


class NodeEstimate:
    """One node at one speed."""

    def __init__(self, node: NodeModel, speed: float, coding: Coding, dispersion: float = 1.0) -> None:
        self.node, self.speed, self.dispersion = node, speed, dispersion
        self.own = Lag(node.channel, speed, coding, dispersion)
        self.upstream = Lag(node.upstream, speed, coding, dispersion) if node.upstream else None
        self._wait = dispersion * _wait_for_both(node, self.own, self.upstream) if self.upstream else 0.0

    def loss(self, window: int, packets: int | None = None) -> float:
        """The share of packets lost, out of `packets` or of an endless stream."""
        if packets is not None and packets <= window:
            return 0.0
        own = self.own
        share = self._through_relays(loss_share, lambda lag: lag.barrier(window))
        if self._wait:
            share *= 1 + self._wait / self._slots_to_loss(window)
        if packets is None or packets > MAX_RUN:
            share += self.late(MAX_RUN / self.speed)
        return own.missed * min(share, 1.0) * (1 - window / packets if packets else 1)

    def run(self, window: int) -> float:
        """The mean number of packets lost together."""
        if self.own.slack <= 0:
            return 1.0
        return max(self.own.missed * self.speed * (self._slots_to_loss(window) + self._wait), 1.0)

    def late(self, slots: float) -> float:
        """The chance that a packet waits longer than this to be decoded, along with all before it."""
        own, upstream = self.own, self.upstream
        if own.recovery <= 0 or (upstream and upstream.recovery <= 0):
            return 1.0
        time = 1 / own.recovery
        if upstream:
            quick, slow = sorted((time, 1 / upstream.recovery))
            time = slow + 0.9 * quick + 2.2 * self._wait
            slots = max(slots - 1 / self.node.channel.capacity, 0.0)
        z = sqrt(2 * slots / time)
        return max((1 + z * z) * erfc(z / sqrt(2)) - z * sqrt(2 / pi) * exp(-z * z / 2), 0.0)

    def tail(self, packets: float, window: int, risk: float) -> float:
        """Slots at rest after `packets` packets, until the chance that the node has not decoded is `risk`."""
        channel, own = self.node.channel, self.own
        surprise = -log(risk)
        if self.upstream and own.theta > 0:
            lag_limit = surprise / own.theta
            behind = self._through_relays(lambda y: exp(-y), lambda lag: lag.theta * lag_limit)
            surprise += log(max(behind / risk, 1.0))
        # Chernoff's bound holds for any tilt from the walk's own exponent up.
        prp = channel.prp * _INDEPENDENT
        best = float("inf")
        tilt = max(own.theta * self.dispersion, 0.01)
        while True:
            rate = -channel.duty_cycle * log1p(channel.prp * expm1(-tilt))
            rest = -channel.duty_cycle * log1p(prp * expm1(-tilt))
            lag = min((packets - 1) * max(tilt - rate / self.speed, 0.0), window * tilt)
            slots = (surprise * self.dispersion + lag) / rest
            if slots >= best:
                break
            best = slots
            if tilt > 8:
                break
            tilt *= 1.5
        return best + (2 / channel.capacity if channel.duty_cycle < 0.999 or self.upstream else 0)

    def _slots_to_loss(self, window: int) -> float:
        """The mean slots from having caught up to a loss."""
        own = self.own
        barrier = own.barrier(window)
        return max(barrier - 1, barrier**2 / 6 * (barrier < 1.3)) / (own.slack * own.theta)

    def _through_relays(self, chance: Callable[[float], float], barrier: Callable[[Lag], float]) -> float:
        """A chance that falls with the barrier for one queue, for the node's queue behind its relays'."""
        own = barrier(self.own)
        if self.upstream is None or own <= 0:
            return chance(own)
        other = barrier(self.upstream)
        if other <= 0:
            return 1.0
        # Behind two Brownian queues of exponents a and b the lag is Exp((a + b)/2) + max(Exp(a), Exp(b)).
        # Its tail is 0/0 where they are alike.
        if abs(other - own) < 0.01 * own:
            other = 1.01 * own
        both = (own + other) / (other - own) * (chance(own) - chance(other)) + chance(own + other)
        return max(both, chance(own))
