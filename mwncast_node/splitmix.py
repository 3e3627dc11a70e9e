"""SplitMix64, the one generator behind coefficients, random schedules and emulated drops.

It can be asked for any of its outputs directly, so every node finds the same value for a slot without
having seen the slots before it.
"""

MASK = (1 << 64) - 1
GOLDEN = 0x9E3779B97F4A7C15
"""2^64 divided by the golden ratio."""


def splitmix(seed: int, index: int) -> int:
    """Output number `index` (the first is 1) of the generator started at `seed`."""
    z = (seed + index * GOLDEN) & MASK
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & MASK
    return z ^ (z >> 31)
