"""The 802.11 physical layer: how long a frame takes, and how likely it is to arrive.

Rates of 1 and 2 Mbit/s are 802.11b with the long preamble, and the rest are 802.11a. Bit errors follow the
textbook formulas for each modulation, with the union bound for the convolutional code. A table gives no
signal levels, so `mean_snr` works each one out from the link's PRP.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, erfc, exp, log, log1p, pi, sqrt

from mwncast_node.errors import InputError

MAC_OVERHEAD = 36
"""Bytes around an IP packet: the MAC header, LLC and the checksum."""
REFERENCE_PACKET = 1400 + 28
"""The IP packet that arrives at a table's PRP: 1,400 bytes in UDP over IPv4."""
QUEUE_FRAMES = 500
QUEUE_SECONDS = 0.5

_CODES = {
    (1, 2): {10: 36, 12: 211, 14: 1404, 16: 11633, 18: 77433, 20: 502690},
    (2, 3): {6: 3, 7: 70, 8: 285, 9: 1276, 10: 6160, 11: 27128, 12: 117019},
    (3, 4): {5: 42, 6: 201, 7: 1492, 8: 10469, 9: 62935, 10: 379644},
}
"""The code's distance spectrum at each of its rates: wrong bits, summed over the paths at each distance."""
_OFDM = {
    6: (1, (1, 2)),
    9: (1, (3, 4)),
    12: (2, (1, 2)),
    18: (2, (3, 4)),
    24: (4, (1, 2)),
    36: (4, (3, 4)),
    48: (6, (2, 3)),
    54: (6, (3, 4)),
}
"""Bits on each subcarrier, and the code's rate."""
RATES = (1, 2, *_OFDM)
_QUANTILES = 32
_SNR_RANGE = (1e-3, 1e6)


@dataclass(frozen=True)
class Air:
    """One ad hoc channel on which every frame is broadcast at `phy` Mbit/s.

    With `fading`, each frame's power at each receiver is drawn afresh (Rayleigh), and size matters little.
    Without it every loss is a bit error, so short frames do far better than long ones.
    """

    phy: int = 6
    fading: bool = False

    def __post_init__(self) -> None:
        if self.phy not in RATES:
            raise InputError(f"--phy is one of {', '.join(map(str, RATES))} Mbit/s, not {self.phy}")

    @classmethod
    def from_flags(cls, phy: int | None, fading: bool) -> "Air | None":
        if phy is None and fading:
            raise InputError("--fading needs --phy")
        return None if phy is None else cls(phy, fading)


@dataclass(frozen=True)
class Timing:
    """The standard's intervals, in seconds."""

    slot: float
    difs: float
    """The silence that must pass before a backoff counts down."""
    eifs: float
    """The same after a frame that could not be decoded."""
    window: int
    """A backoff is under this many slots. Broadcasts are never retried, so it never grows."""
    preamble: float
    header_bits: int
    header_rate: int


_DSSS_TIMING = Timing(20e-6, 50e-6, 364e-6, 32, 192e-6, 48, 1)
_OFDM_TIMING = Timing(9e-6, 34e-6, 94e-6, 16, 20e-6, 24, 6)


def timing(phy: int) -> Timing:
    return _OFDM_TIMING if phy in _OFDM else _DSSS_TIMING


def air_time(phy: int, size: int) -> float:
    """Seconds on the air for an IP packet of this many bytes."""
    bits = 8 * (size + MAC_OVERHEAD)
    if phy in _OFDM:
        # Whole symbols of 4 µs, with 16 service bits before the frame and 6 tail bits after it.
        return _OFDM_TIMING.preamble + 4e-6 * ceil((bits + 22) / (4 * phy))
    return _DSSS_TIMING.preamble + bits / phy * 1e-6


def carried_rate(phy: int, size: int = 1500) -> float:
    """Bits a second of IP packets that a lone sender gets onto the air."""
    times = timing(phy)
    return 8 * size / (air_time(phy, size) + times.difs + times.slot * (times.window - 1) / 2)


def bit_error_rate(phy: int, snr: float) -> float:
    """After decoding. `snr` is a ratio of powers, as everywhere here."""
    if phy == 1:
        return exp(-22 * snr) / 2
    if phy == 2:
        per_bit = max(11 * snr, 1e-9)
        return min(0.5, (1 + sqrt(2)) * exp((sqrt(2) - 2) * per_bit) / sqrt(8 * sqrt(2) * pi * per_bit))
    bits, code = _OFDM[phy]
    if bits == 1:
        raw = erfc(sqrt(snr)) / 2
    else:
        points = 1 << bits
        raw = 2 * (1 - points**-0.5) / bits * erfc(sqrt(1.5 * snr / (points - 1)))
    if raw < 1e-7:
        return 0.0
    bound = sqrt(4 * raw * (1 - raw))
    wrong = sum([count * bound**distance for distance, count in _CODES[code].items()])
    return min(0.5, wrong / (2 * code[0]))


def survival(phy: int, snr: float, bits: float) -> float:
    """The chance that all of these bits are right."""
    return exp(bits * log1p(-bit_error_rate(phy, snr)))


def delivery(air: Air, snr: float, size: int) -> float:
    """The share of IP packets of this size that cross a link with this mean SNR, if nothing interferes."""
    bits = 8 * (size + MAC_OVERHEAD)
    if not air.fading:
        return survival(air.phy, snr, bits)
    return sum(exp(-needed / snr) for needed in _thresholds(air.phy, bits)) / _QUANTILES


@lru_cache(maxsize=4096)
def mean_snr(air: Air, prp: float) -> float:
    """The SNR at which the reference packet arrives with this probability."""
    if prp >= 1 and not air.fading:
        return 2 * mean_snr(air, 1 - 1e-9)
    low, high = _SNR_RANGE
    for _ in range(24):
        middle = sqrt(low * high)
        low, high = (middle, high) if delivery(air, middle, REFERENCE_PACKET) < prp else (low, middle)
    return high


@lru_cache(maxsize=64)
def _thresholds(phy: int, bits: int) -> tuple[float, ...]:
    """Evenly spaced quantiles of the SNR that a frame needs, which depends on its luck with the noise."""
    found = []
    for step in range(_QUANTILES):
        allowed = -log((step + 0.5) / _QUANTILES) / bits
        low, high = _SNR_RANGE
        for _ in range(16):
            middle = sqrt(low * high)
            low, high = (middle, high) if bit_error_rate(phy, middle) > allowed else (low, middle)
        found.append(high)
    return tuple(found)
