"""Compares the codec in use with galois."""

import random

from mwncast_node import coding
from mwncast_node.coding.reference import combination
from mwncast_node.errors import MwncastError

SIZES = (1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 575, 576, 577, 1400)
"""On and around each kernel's vector width, its unrolled loop, and a common packet."""
WINDOW = 24


def self_check() -> int:
    """Encode, recode and decode on the kernel in use, and return how many results were compared.

    Raises MwncastError at the first wrong one.
    """
    draw = random.Random(0)
    compared = 0
    for size in SIZES:
        packets = [draw.randbytes(size) for _ in range(WINDOW)]
        for step, got, expected in _results(packets, draw):
            if got != expected:
                raise MwncastError(
                    f"the {coding.kernel()} kernel disagrees with galois in {step} packets of {size} bytes",
                    advice=f"set MWNCAST_KERNEL to another of {', '.join(coding.kernels())}",
                )
            compared += 1
    return compared


def _results(packets: list[bytes], draw: random.Random) -> list[tuple[str, object, object]]:
    encoder, decoder = coding.Encoder(len(packets[0]), WINDOW), coding.Decoder(len(packets[0]))
    encoder.push(b"".join(packets))
    results: list[tuple[str, object, object]] = []
    windows = [(0, WINDOW, draw.getrandbits(32)) for _ in range(WINDOW + 4)]
    # A batch and a single symbol go through different loops, so check both.
    for (_, _, seed), batched in zip(windows, encoder.encode(windows), strict=True):
        payload = combination(coding.coefficients(seed, WINDOW), packets)
        results.append(("encoding", [batched, *encoder.encode([(0, WINDOW, seed)])], [payload, payload]))
        decoder.add([(0, WINDOW, seed, payload)])
        match decoder.recode(WINDOW, seed):
            case first, count, bytes(factors), mixed:
                results.append(("recoding", mixed, combination(factors, packets[first : first + count])))
    results.append(("decoding", decoder.take(), [(0, b"".join(packets))]))
    return results
