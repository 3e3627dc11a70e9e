"""The random walk of a node's unseen packets: up by the speed in every slot, down by one for a symbol."""

from math import exp, expm1, log, log1p

from mwncast_node.coding.symbol import MAX_WINDOW
from mwncast_node.errors import InputError


def check(capacity: float, speed: float, window: int = 1) -> None:
    if not 0 <= capacity <= 1:
        raise InputError(f"the capacity must be from 0 to 1, not {capacity}")
    if not 0 < speed <= 1:
        raise InputError(f"the speed must be above 0 and at most 1, not {speed}")
    if not 1 <= window <= MAX_WINDOW:
        raise InputError(f"the window must be from 1 to {MAX_WINDOW} packets, not {window}")


def exponent(capacity: float, speed: float) -> float:
    """The θ by which the chance of lagging x packets falls as exp(-θx); negative under overload.

    It is the root, other than 0, of E[exp(θ·step)] = 1. Both arguments lie strictly between 0 and 1.
    """
    if speed > capacity:
        return -exponent(1 - capacity, 1 - speed)
    if capacity - speed < 1e-7 * capacity * (1 - capacity):
        return 2 * (capacity - speed) / (capacity * (1 - capacity))
    # The logarithm of that mean is convex in θ, so Newton's steps from above the root never pass it.
    theta = min(-log1p(-capacity) / speed, 8 * (capacity - speed) / (speed * (1 - capacity)))
    for _ in range(100):
        drop = capacity * expm1(-theta)
        step = (speed * theta + log1p(drop)) / (speed - capacity * exp(-theta) / (1 + drop))
        theta -= step
        if step < 1e-8 * theta:
            break
    return theta


def divergence(capacity: float, speed: float) -> float:
    """How fast, a slot, the chance falls that a node has heard fewer symbols than the speed asks."""
    return speed * log(speed / capacity) + (1 - speed) * log((1 - speed) / (1 - capacity))


def overshoot(capacity: float) -> float:
    """How much wider, in symbols, the barriers are than they look. Fitted to the exact chain."""
    return float((1 - capacity) ** 0.55)


def loss_share(barrier: float) -> float:
    """The share of its time that a reflected Brownian motion spends bound for the upper barrier, θ·W."""
    if barrier < 0:
        return 1 - loss_share(-barrier)
    if barrier < 1e-4:
        return 0.5 - barrier / 6
    below = -expm1(-barrier)
    return exp(-barrier) * (barrier - below) / below**2
