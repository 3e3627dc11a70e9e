"""Decoding work in row operations, which unlike time is the same on every machine."""

from fractions import Fraction
from random import Random

import pytest

from mwncast_node.coding.window import MovingWindow
from tools.bench_codec import WINDOW, relayed, stalled


def operations_a_packet(native, windows, packets):
    decoder = native.Decoder(1)
    decoder.add([(first, count, seed, b"\0") for seed, (first, count) in enumerate(windows)])
    assert decoder.decoded == packets
    return decoder.operations / packets


@pytest.mark.parametrize("width", [16, 128, 1024])
def test_a_packet_costs_about_one_window_of_operations(native, width):
    draw, packets = Random(1), 4096
    sent = MovingWindow(width, Fraction(81, 100), "dense").advance(6000, packets)
    assert (
        width / 2 < operations_a_packet(native, [w for w in sent if draw.random() >= 0.1], packets) <= width
    )


@pytest.mark.parametrize("case", [stalled, relayed])
def test_the_cost_does_not_grow_with_the_lag(native, case):
    packets = 16384
    near, far = (
        operations_a_packet(
            native, [(max(0, h - WINDOW), min(h, WINDOW)) for h in case(lag, packets)], packets
        )
        for lag in (64, 4096)
    )
    assert far < 1.05 * near
