"""The paper's analysis of dense coding on one equivalent channel: loss, delay and decoding cost."""

from math import copysign, exp, expm1, inf
from typing import NamedTuple

from mwncast_node.analysis.walk import check, exponent

_EDGE = 1e-12
"""The formulas divide by zero where a probability is 0 or 1, so they are taken this far inside."""


class _Exit(NamedTuple):
    """One way for the walk to end."""

    chance: float
    time: float
    """The mean time to end this way, multiplied by the chance."""


def paper_loss(capacity: float, speed: float, window: int) -> float:
    """The share of packets lost, by the two-state point process of decoding and loss events."""
    check(capacity, speed, window)
    if capacity in (0, 1):
        return 1.0 - capacity
    capacity = min(max(capacity, _EDGE), 1 - _EDGE)
    speed = min(max(float(speed), _EDGE), 1 - _EDGE)
    # They are 0/0 at a load of 1 too, but continuous there.
    least = 1e-4 * capacity * (1 - capacity) / window**0.5
    if abs(speed - capacity) < least:
        speed = capacity + copysign(least, speed - capacity)

    # The barriers are 0 and W - V. The walk starts from V after decoding and from W - 1 after a loss.
    decode_loss, decode_decode = _exits(capacity, speed, above=window - 2 * speed, below=speed)
    loss_loss, loss_decode = _exits(capacity, speed, above=1 - speed, below=window - 1)
    after_decode, after_loss = loss_decode.chance, decode_loss.chance
    lost = after_decode * (decode_loss.time - decode_loss.chance * window / speed)
    lost += after_loss * loss_loss.time
    total = after_decode * (decode_loss.time + decode_decode.time)
    total += after_loss * (loss_loss.time + loss_decode.time)
    return min(max(lost / total, 0.0), 1.0) if total > 0 else 1.0


def paper_delay(capacity: float, speed: float) -> float:
    """The bound on mean decoding delay in slots, for a large window. Infinite if overloaded."""
    check(capacity, speed)
    slack = capacity - float(speed)
    if slack <= 0:
        return inf
    return (capacity * (1 - capacity) / slack + speed) / (2 * slack)


def paper_cost(capacity: float, speed: float, window: int) -> float:
    """The bound on field operations to decode a packet (Theorem 2). Infinite if overloaded."""
    check(capacity, speed, window)
    half_run = paper_delay(capacity, speed) * speed
    return (half_run + 1.5) * window + half_run + 0.5


def _exits(capacity: float, speed: float, above: float, below: float) -> tuple[_Exit, _Exit]:
    """How a walk ends at a barrier `above` its start and at one `below` it, neglecting overshoot."""
    if above <= 0:
        return _Exit(1.0, 0.0), _Exit(0.0, 0.0)
    if below <= 0:
        return _Exit(0.0, 0.0), _Exit(1.0, 0.0)
    if speed > capacity:
        # Upside down the walk drifts downwards, and no exponential below can overflow.
        down, up = _exits(1 - capacity, 1 - speed, above=below, below=above)
        return up, down
    theta = exponent(capacity, speed)
    span = -expm1(-theta * (above + below))
    rise, fall = exp(-theta * above), exp(-theta * below)
    tilted_up = -expm1(-theta * below) / span
    up_chance, down_chance = tilted_up * rise, -expm1(-theta * above) / span

    # Wald's identity, differentiated at each of its two roots, gives two equations for the two times.
    heard = capacity * exp(-theta * (1 - speed))
    time = (up_chance * above - down_chance * below) / (speed - capacity)
    tilted_time = (tilted_up * above - down_chance * fall * below) / (speed - heard)
    up_time = rise * (tilted_time - fall * time) / span
    return _Exit(up_chance, up_time), _Exit(down_chance, time - up_time)
