"""Worked cases, on both codecs."""

import array
import random
from fractions import Fraction

import pytest

from mwncast_node.coding import MAX_PACKET_NUMBER, MAX_PACKET_SIZE, MAX_WINDOW
from mwncast_node.coding.reference import combination
from mwncast_node.coding.window import MovingWindow


def packet(number):
    return random.Random(number).randbytes(4)


def run(first, end):
    return first, b"".join(map(packet, range(first, end)))


def symbol(first, *factors):
    return (
        first,
        len(factors),
        bytes(factors),
        combination(bytes(factors), [packet(first + i) for i in range(len(factors))]),
    )


def stream(codec, data, width, speed, coding, slots, start=0, seed=0):
    """The source's symbols for `data`, in packets of 4 bytes, from an encoder that holds one window."""
    window, encoder = MovingWindow(width, speed, coding, start), codec.Encoder(4, width, start=start)
    draw = random.Random(seed)
    for first, count in window.advance(slots, len(data) // 4):
        encoder.push(data[4 * (encoder.head - start) : 4 * (first + count - start)])
        named = (first, count, draw.getrandbits(32))
        yield *named, *encoder.encode([named])


def test_table_1_of_the_paper(codec):
    # The paper counts packets from 1.
    symbols = list(stream(codec, run(1, 9)[1], 3, Fraction(1, 2), "dense", 14, start=1))
    covered = (
        [(1, 1)] * 2 + [(1, 2)] * 2 + [(1, 3)] * 2 + [(2, 4)] * 2 + [(3, 5)] * 2 + [(4, 6)] * 2 + [(5, 7)]
    )
    decoder = codec.Decoder(4, start=1)
    for slot in range(1, 14):
        first, count, *_ = symbols[slot - 1]
        assert (first, first + count - 1) == covered[slot - 1]
        if slot in (2, 4, 8, 13):
            assert decoder.add([symbols[slot - 1]]) == 1
        decoder.give_up(symbols[slot][0])
        assert decoder.take() == {2: [run(1, 2)], 4: [run(2, 3)]}.get(slot, [])
        assert decoder.lost == (2 if slot >= 12 else 0)
    assert (decoder.front, decoder.head, decoder.backlog) == (5, 8, 2)


@pytest.mark.parametrize("start", [0, 2**32 - 1000, MAX_PACKET_NUMBER - 3500])
def test_a_long_lossy_stream_wraps_the_rings(codec, start):
    draw = random.Random(2)
    data, decoder, got = draw.randbytes(4 * 3500), codec.Decoder(4, 100, start), b""
    for sent in stream(codec, data, 16, Fraction(7, 10), "systematic", 5040, start):
        if draw.random() > 0.1:
            decoder.add([sent])
        for first, packets in decoder.take():
            assert first == start + len(got) // 4
            got += packets
    assert got == data


def test_the_widest_window_and_the_largest_packet(native):
    for size, count in ((4, MAX_WINDOW), (MAX_PACKET_SIZE, 8)):
        data, encoder, decoder = (
            random.Random(3).randbytes(size * count),
            native.Encoder(size),
            native.Decoder(size),
        )
        encoder.push(data)
        windows = [(0, count, seed) for seed in range(count + 3)]
        assert decoder.add([(*w, p) for w, p in zip(windows, encoder.encode(windows), strict=True)]) == count
        assert decoder.take() == [(0, data)]


def test_a_late_relay_decodes_what_it_covers_while_the_source_runs_ahead(codec):
    data, draw, lag = run(0, 1200)[1], random.Random(4), 600
    source, relay = (list(stream(codec, data, 24, Fraction(3, 5), "dense", 2000, seed=s)) for s in (1, 2))
    decoder = codec.Decoder(4)
    for slot in range(2000):
        decoder.add(
            [source[slot]] * (draw.random() < 0.4)
            + [relay[slot - lag]] * (slot >= lag and draw.random() < 0.5)
        )
    assert decoder.front > relay[2000 - lag][0] - 24
    assert decoder.take() == [run(0, decoder.front)]


def test_a_symbol_can_pass_through_a_chain_of_rows_longer_than_any_window(codec):
    decoder = codec.Decoder(4)
    decoder.add([symbol(number, 1, 2) for number in range(2500)])
    assert decoder.add([symbol(0, 1, 3, 1)]) == 1
    assert decoder.take() == [run(0, 2501)]


def test_an_uncoded_packet_is_decoded_at_once_even_where_a_row_has_the_pivot(codec):
    decoder = codec.Decoder(4)
    decoder.add([symbol(0, 5, 6, 7)])
    assert decoder.add([(0, 1, 99, packet(0))]) == 1
    assert decoder.take() == [run(0, 1)]
    assert decoder.add([symbol(2, 1)]) == 1
    assert decoder.take() == [run(1, 3)]


def test_uncoded_and_redundant_symbols_cost_no_payload_operations(codec):
    decoder = codec.Decoder(4)
    assert decoder.add([symbol(0, 1), symbol(1, 1), symbol(0, 3, 4), symbol(2, 1, 2, 3)]) == 3
    assert decoder.add([symbol(2, 2, 4, 6), symbol(2, 0, 0)]) == 0
    assert (decoder.operations, decoder.coefficient_operations) == (0, 3)
    decoder.add([symbol(3, 1), symbol(4, 1)])
    assert decoder.operations == 2


def test_giving_up_loses_only_what_depends_on_an_unseen_packet(codec):
    decoder = codec.Decoder(4)
    decoder.add([symbol(0, 1, 2), symbol(1, 1, 0, 3), symbol(2, 1, 0, 0, 0, 5), symbol(4, 1)])
    decoder.give_up(6)
    assert (decoder.front, decoder.lost, decoder.backlog) == (2, 4, 1)
    assert decoder.add([symbol(5, 1, 1), symbol(3, 1)]) == 0
    assert decoder.add([symbol(5, 0, 1)]) == 1
    assert decoder.take() == [run(2, 3), run(4, 5), run(6, 7)]


def test_eager_hands_each_packet_out_once(codec):
    decoder = codec.Decoder(4)
    decoder.add([symbol(1, 1), symbol(2, 1), symbol(4, 1)])
    assert decoder.take() == []
    assert decoder.take(eager=True) == [run(1, 3), run(4, 5)]
    decoder.add([symbol(0, 1), symbol(3, 1)])
    assert decoder.take() == [run(0, 1), run(3, 4)]


def test_a_far_jump_keeps_what_was_decoded(codec):
    decoder = codec.Decoder(4, capacity=8)
    decoder.add([symbol(0, 1), symbol(1, 1, 1), symbol(3, 1), symbol(2**40, 1)])
    assert (decoder.front, decoder.lost, decoder.backlog) == (2**40 - 7, 2**40 - 9, 7)
    decoder.give_up(2**61)
    assert decoder.take() == [run(0, 1), run(3, 4), run(2**40, 2**40 + 1)]
    assert decoder.front == decoder.head == decoder.lost + decoder.decoded == 2**61


def test_the_oldest_packet_that_a_useful_symbol_can_cover_is_kept(codec):
    decoder = codec.Decoder(4)
    decoder.add([(number, 1, 0, packet(number)) for number in range(3000)])
    assert decoder.add([symbol(3001 - MAX_WINDOW, *[7] * MAX_WINDOW)]) == 1
    assert decoder.take() == [run(0, 3001)]
    assert decoder.recode(MAX_WINDOW, 1)[:2] == (3001 - MAX_WINDOW, MAX_WINDOW)


def test_a_relay_passes_on_rows_that_it_cannot_decode(codec):
    relay, receiver = codec.Decoder(4), codec.Decoder(4)
    assert relay.recode(8, 1) is None
    relay.add([symbol(0, 1, 2, 3, 4), symbol(0, 4, 3, 2, 9)])
    assert relay.decoded == 0
    assert relay.recode(2, 1) is None
    assert receiver.add([relay.recode(8, seed) for seed in range(5)]) == 2
    receiver.add([symbol(0, 1), symbol(3, 1)])
    assert receiver.take() == [run(0, 4)]


def test_any_contiguous_buffer_serves_and_is_copied(codec):
    decoder, payload = codec.Decoder(4), bytearray(packet(0))
    decoder.add(
        [
            [0, 1, bytearray(b"\x01"), payload],
            (1, 1, 0, memoryview(packet(1))),
            (2, 1, 0, array.array("H", packet(2))),
        ]
    )
    payload.clear()
    assert decoder.take() == [run(0, 3)]


@pytest.mark.parametrize(
    ("error", "bad"),
    [
        (TypeError, None),
        (TypeError, b"abcd"),
        (ValueError, (0, 1, 0)),
        (ValueError, (-1, 1, 0, b"abcd")),
        (ValueError, (MAX_PACKET_NUMBER, 1, 0, b"abcd")),
        (ValueError, (2**200, 1, 0, b"abcd")),
        (TypeError, (1.0, 1, 0, b"abcd")),
        (ValueError, (1, 0, 0, b"abcd")),
        (ValueError, (1, MAX_WINDOW + 1, 0, b"abcd")),
        (ValueError, (1, 2, -1, b"abcd")),
        (ValueError, (1, 2, 2**32, b"abcd")),
        (ValueError, (1, 2, b"\x01", b"abcd")),
        (TypeError, (1, 2, "ab", b"abcd")),
        (ValueError, (1, 2, b"ab", b"abc")),
        (TypeError, (1, 2, 0, 4)),
        (TypeError, (1, 2, 0, memoryview(b"abcdefgh")[::2])),
    ],
)
def test_a_malformed_symbol_is_refused_and_changes_nothing(codec, error, bad):
    decoder = codec.Decoder(4)
    with pytest.raises(error):
        decoder.add([symbol(0, 1), bad])
    assert (decoder.head, decoder.take()) == (1, [run(0, 1)])


@pytest.mark.parametrize(
    "shape", [(0,), (MAX_PACKET_SIZE + 1,), (4, 0), (4, 2**40), (4, 8, -1), (4, 8, 2**63)]
)
def test_shapes_past_the_limits_are_refused(codec, shape):
    for kind in (codec.Encoder, codec.Decoder):
        with pytest.raises(ValueError, match="must be from"):
            kind(*shape)


def test_the_encoder_refuses_what_it_does_not_hold(codec):
    encoder = codec.Encoder(4, capacity=3, start=10)
    with pytest.raises(ValueError, match="whole packets"):
        encoder.push(b"12345")
    with pytest.raises(ValueError, match="does not hold"):
        encoder.encode([(9, 1, 0)])
    encoder.push(run(10, 18)[1])
    assert encoder.encode([(15, 1, 0), (17, 1, 0)]) == [packet(15), packet(17)]
    for window in ((14, 2, 0), (17, 2, 0)):
        with pytest.raises(ValueError, match="does not hold"):
            encoder.encode([window])
    with pytest.raises(ValueError, match="run out"):
        codec.Encoder(4, start=MAX_PACKET_NUMBER).push(b"1234")
