"""Sending a mesh node's symbols in its own slots, and the soundings that stand in for them."""

from itertools import compress, islice

from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.mesh.clock import SlotClock
from mwncast_node.protocol.mesh.role import MeshRole
from mwncast_node.protocol.mesh.window import SendWindow
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import SYMBOL_OVERHEAD, Sounding, pack
from mwncast_node.protocol.wire.limits import TRAIN

WORD = 0xFFFFFFFF
MAX_BURST = 176
"""The most slots that are filled at once: four offloaded sends."""
EARLY = 0.004
"""Seconds of slots that may be filled ahead of time, or one train if that is more."""
LATE, LATE_FROM = 0.02, 10
"""Seconds of missed slots that may be made up for, less so many slots: on a slow radio they are another's."""
OVERSLEPT = (0.004, 0.25)
"""A timer that is later than the first of these has its slots made up for all the same, up to the second.

A busy host may sleep through every turn, and would otherwise never send.
"""


def serial_of(sender: int, seed: int) -> int:
    """Seeds count up from the sender's id, so a symbol needs no field for its serial."""
    return seed - sender & WORD


class Transmitter:
    def __init__(self, builder: ControlFrameBuilder, tx: Tx, clock: SlotClock) -> None:
        self.serial = 0
        """Of the latest symbol or sounding."""
        self.symbols = 0
        self.sent_at = -params.NEVER
        self._builder = builder
        self._tx = tx
        self._clock = clock
        self._used = 0
        """The last slot that it filled."""
        self._wake_at = params.NEVER
        self._missed_from: int | None = None
        """While it makes up for a late timer: the earliest slot that it may fill."""

    def due(self, role: MeshRole, now: float) -> float:
        due = self._clock.time_of(role.next_own(self._first_free(now)))
        return max(due, now + params.SEND_RETRY_DELAY) if self._tx.blocked else due

    def wait(self, role: MeshRole, now: float) -> float:
        """There is more to send. Returns when to call `send` next."""
        due = self.due(role, now)
        self._wake_at = max(due, now)
        if due > now:
            self._missed_from = None
        return due

    def pause(self) -> None:
        """There is nothing to send, so the slots that pass are not missed."""
        self._wake_at, self._missed_from = params.NEVER, None

    def send(self, window: SendWindow, role: MeshRole, now: float) -> None:
        if (overslept := now - self._wake_at) > OVERSLEPT[0]:
            self._missed_from = int(self._clock.slot(now - min(overslept, OVERSLEPT[1])))
        if self.due(role, now) > now + 1e-9:
            return
        slot, ahead = int(self._clock.slot(now) + 1e-6), int(EARLY * self._clock.rate)
        most = MAX_BURST if ahead > TRAIN or role.separate else TRAIN - (self.serial + 1) % TRAIN
        slots = list(islice(role.own_slots(self._first_free(now), slot + max(TRAIN, ahead)), most))
        # A train that was split between two batches would be timed as if the link were slow.
        past_train = (self.serial + 1 + len(slots)) % TRAIN
        spans = window.take(len(slots) - past_train * (len(slots) > TRAIN))
        if not spans:
            return
        node = self._builder.node
        numbers, channels = zip(*slots[: len(spans)], strict=True)
        seeds = range(node + self.serial + 1, node + self.serial + 1 + len(spans))
        for channel in sorted(set(channels)):
            on = [each == channel for each in channels]
            chosen = list(compress(numbers, on)), compress(spans, on), compress(seeds, on)
            self._tx.queue([window.ring.frame((self._builder.transfer, node, channel), *chosen)])
        self._tx.slots += len(spans)
        self.symbols += len(spans)
        self.serial, self._used, self.sent_at = self.serial + len(spans) & WORD, slots[len(spans) - 1][0], now

    def sound(self, size: int) -> None:
        """Send the rest of a train as soundings, each as large as a symbol with packets of this size."""
        for _ in range(TRAIN - (self.serial + 1) % TRAIN):
            self.serial = self.serial + 1 & WORD
            frame = self._builder.build(Sounding(self.serial, b""), 0, 0)
            frame.body = Sounding(self.serial, bytes(max(0, size + SYMBOL_OVERHEAD - len(pack(frame)) - 1)))
            self._tx.queue([frame])

    def _first_free(self, now: float) -> int:
        slot, rate = int(self._clock.slot(now) + 1e-6), self._clock.rate
        # A clock that was set far back must not silence the node.
        used = self._used if self._used < slot + MAX_BURST + rate else 0
        earliest = slot - max(0, int(LATE * rate) - LATE_FROM)
        return max(used + 1, earliest if self._missed_from is None else min(earliest, self._missed_from))
