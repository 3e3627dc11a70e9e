"""A history of calls on the data plane, in C and in plain Python side by side: the two must never differ.

A source's datagrams are damaged, mixed with any bytes, sealed or not, and taken through a relay. The codec
is the C core's on both sides, since its own twin has tests of its own and would be far slower.
"""

import socket
from array import array
from importlib.util import find_spec, module_from_spec
from random import Random
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from mwncast_node import coding
from mwncast_node.coding import MAX_WINDOW, Decoder, Encoder, _native
from mwncast_node.net.transport.messages import BatchReceiver
from mwncast_node.protocol.dataplane.batches import Mixing, OwedSlots
from mwncast_node.protocol.wire.cipher import FrameCipher, best_cipher
from mwncast_node.protocol.wire.datagrams import DatagramBatch, join_datagrams, split_datagrams
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL, SEAL_OVERHEAD, SYMBOL_OVERHEAD
from mwncast_node.protocol.wire.limits import MAX_NUMBER
from mwncast_node.protocol.wire.packets import CLOSES, OPENS
from tools.fuzz.wild import Choices

MAX_LENGTH = 200
CAPACITY = 256
_MODULES = (
    "coding.draws",
    "coding.window",
    "protocol.wire.packets",
    "protocol.wire.symbols",
    "protocol.dataplane.batches",
    "protocol.dataplane.trace",
    "lab.replay",
)
_SEALER = bytes(32), 7, bytes(12)
_MARKERS = (0, 1, 16, 17, 18, 0x7F, 0x90, 0x95, 0x99, 0xC4, 0xC5, 0xCC, 0xCD, 0xCE, 0xCF, 0xFF)


def plain_twins() -> SimpleNamespace:
    """All that is marked `@in_c`, from a second copy of its module in which the mark does nothing."""
    found: dict[str, Any] = {}
    with patch.object(coding, "in_c", lambda plain: found.setdefault(plain.__name__, plain)):
        for name in _MODULES:
            spec = find_spec(f"mwncast_node.{name}")
            assert spec and spec.loader
            spec.loader.exec_module(module_from_spec(spec))
    return SimpleNamespace(**found, FrameCipher=FrameCipher)


PLAIN = plain_twins()
_RECEIVER = BatchReceiver()


def seeds() -> list[bytes]:
    return [Random(seed).randbytes(MAX_LENGTH) for seed in range(300)]


def run(data: bytes) -> None:
    best_cipher()
    assert DataPlaneHistory(_native, data).play() == DataPlaneHistory(PLAIN, data).play()


def _exact(batch: DatagramBatch) -> DatagramBatch:
    """In memory with nothing after it, so that a sanitizer sees a read of one byte too many."""
    return DatagramBatch(memoryview(array("B", bytes(batch.data))), batch.size, batch.count)


class DataPlaneHistory:
    def __init__(self, twins: Any, data: bytes) -> None:
        self._twins, self._choices = twins, Choices(data)
        self._size = self._choices.pick((11, 12, 26, 75, 200))
        self._slot = self._choices.pick((0, 1 << 32, MAX_NUMBER - 40))
        self._offset = self._choices.pick((0, (1 << 32) - 50, MAX_NUMBER))
        start = self._choices.pick((0, 250, MAX_NUMBER - 40))
        self._encoder, self._decoder = (
            Encoder(self._size, CAPACITY, start),
            Decoder(self._size, CAPACITY, start),
        )
        self._start, self._window = start, (0, 0)
        self._datagrams: list[bytes] = []
        self._records = bytearray()
        self._seen: list[object] = []

    def play(self) -> list[object]:
        """Returns all that the calls gave."""
        steps = (self._send, self._send, self._damage, self._invent, self._seal, self._hear, self._hear)
        while self._choices.left:
            self._choices.pick((*steps, self._take, self._draw, self._move, self._cross_a_socket))()
        self._hear()
        self._take()
        return self._seen

    def _send(self) -> None:
        choices, encoder = self._choices, self._encoder
        data = Random(choices.below(256)).randbytes(1 + choices.below(20 * self._size))
        self._offset += choices.pick((0, 0, 0, 1))
        flags = choices.pick((0, OPENS, CLOSES, OPENS | CLOSES))
        before = encoder.head
        self._twins.push_data(encoder, self._size, self._offset, data, flags)
        self._offset += len(data)
        width, oldest = choices.pick((1, 1, 3, 24)), max(self._start, encoder.head - CAPACITY)
        ends = [*range(before + 1, encoder.head + 1), *[encoder.head] * choices.below(16)][-40:]
        windows = [(max(oldest, end - width), end - max(oldest, end - width)) for end in ends]
        slots = range(self._slot + 1, self._slot + 1 + len(windows))
        self._slot = slots[-1]
        envelope = 7, choices.pick((1, 1, 0xFFFFFFFF)), choices.pick((0, 0, REPORT_CHANNEL))
        written = self._twins.encode_symbols(encoder, envelope, slots, windows, slots)
        self._seen.append(written)
        batch = DatagramBatch(written, self._size + SYMBOL_OVERHEAD, len(slots))
        self._datagrams += map(bytes, split_datagrams([batch]))

    def _spoil(self, datagrams: list[bytes]) -> None:
        choices = self._choices
        which, at = choices.below(len(datagrams)), choices.below(64)
        patch = choices.pick((bytes([choices.pick(_MARKERS)]), choices.take(1), b""))
        end = at + choices.pick((len(patch), len(patch), len(patch), 0, 1, 1 << 16))
        datagrams[which] = datagrams[which][:at] + patch + datagrams[which][end:]

    def _damage(self) -> None:
        if self._datagrams:
            self._spoil(self._datagrams)

    def _invent(self) -> None:
        self._datagrams.append(self._choices.take(self._choices.below(64)))

    def _seal(self) -> None:
        cipher = self._twins.FrameCipher(*_SEALER)
        for batch in join_datagrams(self._datagrams[-20:]):
            sealed = cipher.seal(_exact(batch), self._choices.pick((1, MAX_NUMBER - 1)))
            datagrams = split_datagrams([DatagramBatch(sealed, batch.size + SEAL_OVERHEAD, batch.count)])
            self._spoil(spoiled := list(map(bytes, datagrams)))
            self._seen += sealed, [cipher.open(_exact(each)) for each in [batch, *join_datagrams(spoiled)]]

    def _hear(self) -> None:
        choices, datagrams, self._datagrams = self._choices, self._datagrams, []
        for batch in self._twins.read_symbols(list(map(_exact, join_datagrams(datagrams)))):
            if isinstance(batch, bytes):
                self._seen.append(batch)
                continue
            self._seen += batch.transfer, batch.sender, batch.channel, batch.size, batch.span, batch.seed
            losses, head = Random(choices.below(256)), self._encoder.head - choices.pick((0, 0, 5))
            batch = batch.only([losses.random() < 0.9 for _ in batch.slots]).part(choices.pick((0, 0, 2)), 60)
            batch = batch.plausible(self._slot - choices.pick((0, 0, 3)), head, head - self._slot)
            self._seen += batch.slots, batch.symbols()
            if batch.size == self._size:
                self._decode(batch)

    def _decode(self, batch: Any) -> None:
        choices, decoder = self._choices, self._decoder
        log = choices.pick((None, bytearray()))
        if (way := choices.below(5)) < 2:
            self._twins.decode_symbols(decoder, batch, log)
        elif way == 2:
            symbols, floor = (*batch.symbols(), None), min(MAX_NUMBER, decoder.head - choices.below(64))
            steps = array("q", [each for at in range(len(symbols)) for each in (at, floor + at)])
            self._seen.append(self._twins.replay_symbols(decoder, symbols, steps.tobytes()))
        else:
            slots = range(max(0, self._slot - choices.below(40)), self._slot, 1 + choices.below(4))
            owed = OwedSlots(
                slots, [slot % 3 for slot in slots], Random(self._slot).randbytes(4 * len(slots))
            )
            floor = min(MAX_NUMBER, max(0, decoder.head - choices.below(256)))
            mixing = Mixing(7, 2, choices.pick((1, 8, MAX_WINDOW)), floor)
            mixes, self._window = self._twins.relay_symbols(
                decoder, batch or None, log, owed, mixing, self._window
            )
            self._seen += mixes, self._window
            self._datagrams += mixes
        self._seen += log, decoder.front, decoder.head, decoder.backlog, decoder.operations
        if log:
            self._trace(log)

    def _trace(self, log: bytearray) -> None:
        choices, head = self._choices, self._decoder.head
        batch = self._twins.records_of(log, choices.pick((0, head)), choices.pick((0, self._slot)))
        self._records += batch
        first, speed = (
            max(0, min(MAX_NUMBER, head) - choices.below(64)),
            choices.pick((1e-12, 0.4, 0.59, 1.0)),
        )
        self._seen += batch, self._twins.packet_delays(self._records, batch, first, choices.below(70), speed)

    def _take(self) -> None:
        choices, decoder = self._choices, self._decoder
        decoder.give_up(decoder.head - choices.below(64))
        if choices.below(2):
            self._seen.append(self._twins.take_data(decoder, self._size))
            return
        runs = [packets for _, packets in decoder.take()] + [choices.take(11 * choices.below(4)) * self._size]
        self._seen += [self._twins.contiguous_data(packets, self._size) for packets in runs]

    def _draw(self) -> None:
        choices = self._choices
        edges = array("Q", sorted(choices.below(256) << 56 for _ in range(choices.below(5))))
        seed = choices.pick((None, 0, choices.below(1 << 64)))
        slots = range(self._slot, self._slot + choices.below(40))[:: choices.pick((1, 1, 3, -2))]
        self._seen.append(self._twins.draw_bins(slots, edges, seed))

    def _move(self) -> None:
        choices, head = self._choices, self._encoder.head
        width, denominator = 1 + choices.below(30), 1 + choices.below(choices.pick((10, 1 << 60)))
        state = head, max(0, head - choices.below(width)), -choices.below(denominator)
        settings = width, 1 + choices.below(denominator), denominator, choices.pick((False, True))
        self._seen.append(
            self._twins.move_window(choices.below(40), head + choices.below(30), state, settings)
        )

    def _cross_a_socket(self) -> None:
        """The calls on sockets have no twin. What they receive must be what was sent."""
        if self._twins is not _native:
            return
        sent = self._datagrams[:8]
        near, far = socket.socketpair(type=socket.SOCK_DGRAM)
        with near, far:
            messages = tuple((each, len(each), b"") for each in sent)
            assert _native.send_messages(near.fileno(), messages) == len(sent)
            assert list(map(bytes, split_datagrams(_RECEIVER.read(far, 8).batches))) == sent
