"""Whatever lacks the key, or was sent before, delivers nothing and steers nothing."""

from collections import Counter
from random import Random

import msgpack
import pytest

from mwncast_node.protocol.wire import cipher, protection
from mwncast_node.protocol.wire.frames import parse
from mwncast_node.protocol.wire.protection import REPLAY_WINDOW, PacketProtection
from tests.paths import Tap
from tests.scenario import PAPER, Scenario, content, deliver, seal, star, unseal

KEY, OTHER = content(32, 1), content(32, 2)


def keyed_transfer(path, data, seed=0):
    scenario = Scenario(PAPER, seed, path, KEY)
    scenario.nodes(("r1", "r2"))
    scenario.source(data, topology=PAPER, rate=50e6)
    result = scenario.run()
    assert result.ok, result.error
    scenario.assert_exact(data)
    return scenario, result


def test_nothing_readable_is_on_the_air():
    tap, data = Tap("r1"), b"attack at dawn. " * 20_000
    scenario = Scenario(path=tap, key=KEY)
    scenario.node("r1", relay=True)
    scenario.node("the-secret-host")
    scenario.source(data, expect=2, coding="systematic")
    assert scenario.run().ok
    air = [datagram for _, _, datagram in tap.heard]
    assert {sender for sender, _, _ in tap.heard} == {"s", "the-secret-host"}
    assert not any(b"at dawn" in datagram or b"secret-host" in datagram for datagram in air)
    assert max(map(len, air)) == 1472
    nonces = [(frame.salt, frame.counter) for frame in parse(air, Counter())]
    assert len(set(nonces)) == len(air)


@pytest.mark.parametrize(
    ("ours", "theirs", "reason"), [(KEY, OTHER, "wrong_key"), (KEY, None, "keyed"), (None, KEY, "unkeyed")]
)
def test_a_node_with_another_key_gets_nothing_and_says_why(ours, theirs, reason):
    scenario, data = Scenario(key=ours), content(50_000)
    scenario.node("in")
    scenario.node("out", key=theirs, timeout=2)
    scenario.source(data, wait=0.5)
    assert list(scenario.run().nodes) == ["in"]
    scenario.assert_exact(data, ["in"])
    assert not any(label == "out" for label, _ in scenario.stores)
    assert scenario.events(reason, "out")[0][1].message in scenario.result("out").error


def test_flipped_bits_are_dropped():
    draw = Random(3)

    def flip(datagram):
        spoiled = bytearray(datagram)
        spoiled[draw.randrange(len(spoiled))] ^= 1 << draw.randrange(8)
        return bytes(spoiled)

    def path(sender, receiver, channel, batch):
        return [(0, [*map(flip, batch), *batch])]

    scenario, result = keyed_transfer(path, content(500_000))
    assert scenario.result("r3").dropped["wrong_key"] > 500
    assert result.dropped["wrong_key"]
    assert result.throughput > 0.48


def test_frames_replayed_during_a_transfer_are_dropped():
    scenario, result = keyed_transfer(lambda *flight: [(0, flight[3]), (0.03, flight[3])], content(500_000))
    assert scenario.result("r3").dropped["replayed"] > 500
    assert result.dropped["replayed"]
    assert scenario.result("r1").links["s"].prp == pytest.approx(0.7, abs=0.07)


def test_a_recording_of_a_whole_transfer_delivers_nothing():
    tap = Tap("r2")
    keyed_transfer(tap, content(100_000))
    scenario = Scenario(seed=9, key=KEY)
    scenario.node("r2", timeout=3)

    def play(channel, datagram):
        deliver(scenario.network.endpoints["r2"], channel, [datagram], scenario.network.now)
        scenario.network.turn("r2")

    for at, (_, channel, datagram) in enumerate(tap.heard):
        scenario.network.at(at * 0.001, lambda channel=channel, datagram=datagram: play(channel, datagram))
    scenario.run()
    assert not scenario.stores
    assert scenario.result("r2").dropped["unwelcomed"] > 50


def test_recorded_reports_do_not_steer_a_later_source():
    tap = Tap("s")
    keyed_transfer(tap, content(100_000))
    scenario = Scenario(star(1.0), seed=9, key=KEY)
    scenario.nodes()
    scenario.source(content(100_000), wait=0.5)
    for _, channel, datagram in tap.heard:
        deliver(scenario.network.endpoints["s"], channel, [datagram], 0)
    assert list(scenario.run().nodes) == ["n1"]


def test_a_restarted_process_shares_no_key_with_its_former_self():
    one, other = (seal(PacketProtection(KEY, bytes([n]) * 12), 7, [bytes(64)])[0] for n in (1, 2))
    assert one[-80:-16] != other[-80:-16]


def test_the_replay_window_takes_each_frame_once_in_any_order():
    sender, receiver, drops = PacketProtection(KEY, bytes(12)), PacketProtection(KEY, b"r" * 12), Counter()
    frames = seal(sender, 7, [b"%d" % n for n in range(REPLAY_WINDOW + 10)])
    shuffled = Random(1).sample(frames[:REPLAY_WINDOW], REPLAY_WINDOW)
    assert len(unseal(receiver, shuffled + frames, drops)) == len(frames)
    assert not unseal(receiver, frames, drops)


def test_senders_that_take_turns_in_one_batch_each_keep_their_own_replay_window():
    receiver, drops, inside = PacketProtection(KEY, b"r" * 12), Counter(), [b"%d" % n for n in range(6)]
    one, other = (seal(PacketProtection(KEY, bytes([n]) * 12), 7, inside) for n in (1, 2))
    forged = one[2][:-1] + bytes([one[2][-1] ^ 1])
    heard = [*one[:2], forged, *other[:3], *one[1:], *other]
    assert unseal(receiver, heard, drops) == inside[:2] + inside[:3] + inside[2:] + inside[3:]
    assert drops == {"wrong_key": 1, "replayed": 4}
    receiver.keep_only([7])
    assert not unseal(receiver, other + one, drops)


def test_a_sender_takes_a_new_key_before_one_has_sealed_too_much(monkeypatch):
    monkeypatch.setattr(protection, "KEY_LIMIT", 150_000)
    tap = Tap("r1")
    keyed_transfer(tap, content(500_000))
    sealed, air = Counter(), [datagram for sender, _, datagram in tap.heard if sender == "s"]
    for datagram, frame in zip(air, parse(air, Counter()), strict=True):
        sealed[frame.salt] += len(datagram)
    assert len(sealed) > 5
    assert max(sealed.values()) <= 150_000


def test_a_sealed_frame_opens_whatever_the_widths_of_its_integers():
    (sealed,), drops = seal(PacketProtection(KEY, bytes(12)), 7, [b"inside"]), Counter()
    shortest = msgpack.packb(msgpack.unpackb(sealed))
    assert len(shortest) < len(sealed)
    assert unseal(PacketProtection(KEY, b"r" * 12), [shortest, sealed], drops) == [b"inside"]
    assert drops == {"replayed": 1}


def test_where_openssl_cannot_be_found_the_cryptography_package_does_the_work(monkeypatch):
    native = pytest.importorskip("mwncast_node.coding._native")
    monkeypatch.setattr(native, "find_openssl", lambda path: False)
    assert cipher.best_cipher.__wrapped__() is cipher.FrameCipher
