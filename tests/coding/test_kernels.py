import random

import galois
import numpy as np
import pytest

from mwncast_node import coding
from mwncast_node.coding import check, known_answers, portable
from mwncast_node.coding.reference import PRODUCTS, combination
from mwncast_node.errors import MwncastError
from mwncast_node.splitmix import splitmix

# Every remainder of the narrow kernels, then either side of each multiple of the wider ones' vectors.
SIZES = sorted(
    {*range(1, 162), *(n + d for n in range(160, 1250, 32) for d in (-1, 0, 1)), 1400, 16383, 16384}
)


@pytest.fixture(params=coding.kernels())
def kernel(request):
    before = coding.kernel()
    coding.use_kernel(request.param)
    yield request.param
    coding.use_kernel(before)


def test_the_reference_table_is_what_galois_multiplies_to():
    field = galois.GF(2**8, compile="python-calculate")
    assert int(field.irreducible_poly) == 0x11D
    assert np.array_equal(PRODUCTS, np.multiply.outer(field.elements, field.elements))


def test_encoding_and_decoding_in_place_match_galois_at_every_length(kernel):
    draw = random.Random(1)
    for size in SIZES:
        packets = [draw.randbytes(size) for _ in range(5)]
        encoder, decoder = coding.Encoder(size, 5), coding.Decoder(size)
        encoder.push(b"".join(packets))
        for first in range(5):
            window = (first, 5 - first, draw.getrandbits(32))
            expected = combination(coding.coefficients(window[2], window[1]), packets[first:])
            assert encoder.encode([window]) == [expected], size
            decoder.add([(*window, expected)])
        assert decoder.take() == [(0, b"".join(packets))], size


@pytest.mark.parametrize("size", [127, 128, 129, 191, 256, 1400])
def test_a_batch_gives_the_symbols_that_one_at_a_time_does(kernel, size):
    """Overlapping windows are made together, by another loop."""
    draw, encoder = random.Random(size), coding.Encoder(size, 1300)
    encoder.push(draw.randbytes(1500 * size))
    sliding = [(1280 + at * 4 // 5, 32) for at in range(30)]
    widest = [(200, 1024), (456, 1024), (300, 1024), (201, 1024)]
    ragged = [(draw.randint(700, 704), draw.choice((1, 40, 41, 45, 45))) for _ in range(60)]
    systematic = [(1199 + at, 1) if draw.random() < 0.8 else (1100 + at, 100) for at in range(200)]
    spans = (*widest, *sliding, *ragged, *[(900, 1)] * 5, *systematic)
    windows = [(*window, draw.getrandbits(32)) for window in spans]
    assert encoder.encode(windows) == [encoder.encode([window])[0] for window in windows]


def test_every_factor_divides_every_byte(kernel):
    decoder = coding.Decoder(256)
    decoder.add([(factor - 1, 1, bytes([factor]), bytes(PRODUCTS[factor])) for factor in range(1, 256)])
    assert decoder.take() == [(0, bytes(range(256)) * 255)]


def test_self_check_passes(kernel):
    assert coding.kernel() == kernel
    assert check.self_check() == len(check.SIZES) * (2 * (check.WINDOW + 4) + 1)


def test_the_answer_that_a_node_checks_at_launch_is_that_of_galois(kernel):
    assert known_answers.passes(portable)
    assert known_answers.passes(coding)


def test_self_check_names_a_kernel_that_disagrees(monkeypatch):
    monkeypatch.setattr(check, "combination", lambda factors, rows: combination(factors[::-1], rows))
    with pytest.raises(MwncastError, match=f"{coding.kernel()} kernel disagrees"):
        check.self_check()


def test_an_unknown_kernel_is_refused(codec):
    with pytest.raises(ValueError, match="no kernel 'mmx'"):
        codec.use_kernel("mmx")


def test_coefficients_are_splitmix_without_its_zeros(codec):
    # The first output of SplitMix64 from seed 0 is 0xE220A8397B1DCDAF.
    assert codec.coefficients(0, 8) == bytes.fromhex("afcd1d7b39a820e2")
    assert codec.coefficients(77, 1) == b"\x01"
    for seed in (1, 2**31, 2**32 - 1):
        stream = b"".join(splitmix(seed, i).to_bytes(8, "little") for i in range(1, 140))
        assert 0 in stream[:1024]
        for count in (2, 7, 8, 9, 1024):
            assert codec.coefficients(seed, count) == bytes(byte for byte in stream if byte)[:count]
