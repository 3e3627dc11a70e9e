"""Seeded random histories: the codecs agree, never yield a wrong byte, and waste no information."""

import random
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from mwncast_node.coding import portable
from mwncast_node.coding.reference import PRODUCTS, combination
from mwncast_node.coding.window import MovingWindow

SIZE = 5
COUNTERS = ("front", "head", "decoded", "lost", "backlog", "operations", "coefficient_operations")


@cache
def packet(number):
    return random.Random(number).randbytes(SIZE)


def random_symbol(draw, first, count):
    """Seeded, or spelled out from few values so that zeros and chance cancellations are common."""
    named = draw.getrandbits(32) if draw.random() < 0.5 else bytes(draw.choices((0, 1, 1, 2, 200), k=count))
    factors = portable.coefficients(named, count) if isinstance(named, int) else named
    return first, count, named, combination(factors, [packet(first + i) for i in range(count)])


def unpack(runs):
    return [
        (first + at // SIZE, data[at : at + SIZE]) for first, data in runs for at in range(0, len(data), SIZE)
    ]


def rank(matrix):
    """Plain Gaussian elimination, which shares nothing with the decoders."""
    found = 0
    for column in range(matrix.shape[1]):
        if matrix[:, column].any():
            pivot = matrix[matrix[:, column].argmax()]
            matrix = PRODUCTS[pivot[column], matrix] ^ PRODUCTS[matrix[:, [column]], pivot]
            found += 1
    return found


@pytest.mark.parametrize("seed", range(40))
def test_both_codecs_agree_and_are_right_through_any_history(native, seed):
    draw = random.Random(seed)
    start = at = draw.choice((0, 2**32 - 50, 2**61))
    width = draw.choice((2, 5, 20, 70))
    capacity = draw.choice((width, 3 * width, 16384, 16384))
    decoders = [codec.Decoder(SIZE, capacity, start) for codec in (native, portable)]
    relay, history, taken = native.Decoder(SIZE), [], []

    def both(method, *arguments):
        ours, theirs = (getattr(decoder, method)(*arguments) for decoder in decoders)
        assert ours == theirs
        for name in COUNTERS:
            assert getattr(decoders[0], name) == getattr(decoders[1], name), name
        return ours

    for _ in range(400):
        action = draw.random()
        at += draw.choice((1000, 1030, 2**40)) if action < 0.004 else draw.random() < 0.4
        if action < 0.65:
            count = draw.choice((1, width, draw.randint(1, width)))
            history.append(random_symbol(draw, max(0, at - draw.randint(0, 2 * width)), count))
            relay.add(history[-1:])
            both("add", history[-1:] if draw.random() < 0.7 else draw.choices(history, k=3))
        elif action < 0.75:
            both("add", list(filter(None, [relay.recode(width, draw.getrandbits(32))])))
        elif action < 0.8:
            both("give_up", at - draw.randint(-2, 3 * width))
        elif action < 0.9:
            taken += unpack(both("take", draw.random() < 0.5))
        elif action < 0.94:
            end = at - draw.randint(-3, 2 * width)
            assert (both("lacking", end) == 0) == (decoders[0].front >= end)
            assert len(both("unseen", decoders[0].head + 1)) == decoders[0].backlog
            assert all(number < end for number in both("unseen", end))
            for first, count, factors, payload in both("rows", end):
                assert first < end and factors[0] == 1 and factors[-1]
                assert payload == combination(factors, [packet(first + i) for i in range(count)])
        elif mixed := both("recode", draw.randint(1, 2 * width), draw.getrandbits(32)):
            first, count, factors, payload = mixed
            assert factors[0] and factors[-1]
            assert payload == combination(factors, [packet(first + i) for i in range(count)])
    both("give_up", decoders[0].head)
    taken += unpack(both("take"))
    assert all(data == packet(number) for number, data in taken)
    assert len(dict(taken)) == len(taken) == decoders[0].decoded > 0
    assert decoders[0].decoded + decoders[0].lost == decoders[0].head - start


@pytest.mark.parametrize("seed", range(8))
def test_innovative_means_that_the_rank_grew_and_full_rank_decodes_all(codec, seed):
    draw, packets = random.Random(seed), 24
    decoder, matrix, innovative = codec.Decoder(SIZE), np.zeros((0, packets), dtype=np.uint8), 0
    while innovative < packets:
        count = draw.randint(1, 8)
        first, _, named, _ = symbol = random_symbol(draw, draw.randint(0, packets - count), count)
        factors = codec.coefficients(named, count) if isinstance(named, int) else named
        row = np.frombuffer(bytes(first) + factors + bytes(packets - first - count), dtype=np.uint8)
        matrix = np.vstack([matrix, row])
        innovative += decoder.add([symbol])
        assert innovative == rank(matrix) == decoder.head - decoder.backlog
    assert unpack(decoder.take()) == [(number, packet(number)) for number in range(packets)]


@pytest.mark.parametrize("coding", ["dense", "systematic"])
def test_lacking_is_what_the_ranks_say_and_a_top_up_of_that_many_decodes(codec, coding):
    packets, off_by_chance, asked = 60, 0, 0
    for seed in range(40):
        draw, decoder, matrix = random.Random(seed), codec.Decoder(SIZE), []
        for first, count in MovingWindow(12, Fraction(4, 5), coding).advance(75, packets):
            if draw.random() < 0.7:
                factors = codec.coefficients(draw.getrandbits(32), count)
                matrix.append(list(bytes(first) + factors + bytes(packets - first - count)))
                decoder.add([(first, count, factors, bytes(SIZE))])
        matrix, end = np.array(matrix, dtype=np.uint8), draw.randint(1, packets)
        by_rank = end - (rank(matrix) - rank(matrix[:, end:]))
        lacking, front, sent = decoder.lacking(end), decoder.front, 0
        while decoder.front < end:
            decoder.add([(front, end - front, draw.getrandbits(32), bytes(SIZE))])
            sent += 1
        assert by_rank <= lacking <= by_rank + 1 and abs(sent - lacking) <= 1
        off_by_chance += not by_rank == lacking == sent
        asked += lacking
    assert off_by_chance <= 2 and asked > 80


@pytest.mark.parametrize("lags", [(0, 40), (0, 700, 1500), (0, 1100, 4000)])
def test_parents_far_apart_add_up_though_none_is_enough(native, lags):
    draw, packets, width = random.Random(1), 6000, 64
    encoder, decoder = native.Encoder(SIZE, packets), native.Decoder(SIZE)
    encoder.push(data := draw.randbytes(SIZE * packets))
    for step in range(1, packets + width + max(lags)):
        for head in (step - lag for lag in lags if 0 < step - lag < packets + width):
            if draw.random() < 1.2 / len(lags):
                first = max(0, head - width)
                named = first, min(head, packets) - first, draw.getrandbits(32)
                decoder.add([(*named, *encoder.encode([named]))])
    assert decoder.take() == [(0, data)]
    assert decoder.operations < 3 * width * packets


def test_combine_agrees_with_the_reference_and_refuses_odd_shapes(codec):
    draw = random.Random(1)
    for count, size in [(1, 1), (3, 10), (1024, 10), (70, 256), (5, 1401)]:
        factors, packets = draw.randbytes(count), [draw.randbytes(size) for _ in range(count)]
        assert codec.combine(factors, b"".join(packets)) == combination(factors, packets)
    for count, length in [(0, 0), (0, 4), (2, 0), (2, 5), (1025, 1025), (1, 16385)]:
        with pytest.raises(ValueError, match="a packet for each"):
            codec.combine(bytes(count), bytes(length))
