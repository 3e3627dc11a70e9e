"""Filling slots at the pacer's rate, and telling rate control what held the source back."""

from mwncast_node.protocol import params
from mwncast_node.protocol.congestion.controller import SendLimits
from mwncast_node.protocol.dataplane.encoder import SymbolEncoder
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.send_queue import FileQueue, SendQueue
from mwncast_node.protocol.source.send_rate import SendRate
from mwncast_node.protocol.wire.datagrams import Transmit
from mwncast_node.protocol.wire.frames import SYMBOL_OVERHEAD

LATE_MARGIN = 6
"""A source that finds all but this many of the pacer's most due at once is late: its CPU limits it."""


class Sender:
    def __init__(
        self,
        options: SendOptions,
        queue: SendQueue,
        encoder: SymbolEncoder,
        rate: SendRate,
        tx: Tx,
        now: float,
    ) -> None:
        self.passes = 0
        """How many a one-way source has begun."""
        self.sent_at = now
        self._options = options
        self._queue = queue
        self._encoder = encoder
        self._rate = rate
        self._tx = tx
        self._retry_at = now

    def due(self) -> float:
        paced = self._rate.pacer.next_batch(self._rate.slot_bytes)
        return max(self._encoder.due(), paced, self._retry_at)

    def send(self, blocked: bool, now: float) -> list[Transmit]:
        encoder, rate, queue = self._encoder, self._rate, self._queue
        rate.set_slot_bytes(encoder.size + SYMBOL_OVERHEAD + self._tx.overhead)
        self._begin_pass()
        if encoder.idle and not rate.automatic:
            # A given rate may be just under a limit, and one-way, what overshoots it is lost for good.
            rate.pacer.drop_credit(rate.slot_bytes, now)
        allowed, before = rate.pacer.allowance(now, rate.slot_bytes), encoder.slot
        transmits: list[Transmit] = []
        if blocked:
            self._retry_at = now + params.SEND_RETRY_DELAY
        elif allowed >= rate.pacer.batch(rate.slot_bytes):
            transmits = self._tx.emit(allowed, now)
            # Files may have nothing for the moment, such as a digest that is still being computed.
            self._retry_at = now + (0.0 if encoder.slot > before else params.SEND_RETRY_DELAY)
        if sent := encoder.slot - before:
            self.sent_at = now
            rate.on_sent(encoder.slot, sent, queue.ready, now)
        limits = SendLimits.SOCKET if blocked else SendLimits.NONE
        if not queue.ready or queue.stalled_since is not None:
            limits |= SendLimits.APPLICATION
        elif sent == allowed < rate.pacer.most_at_once - LATE_MARGIN:
            limits |= SendLimits.PACER
        rate.on_limited(limits)
        return transmits

    def _begin_pass(self) -> None:
        """With nobody to ask for bytes, a one-way source queues them all itself."""
        options, queue = self._options, self._queue
        due = not options.feedback and (options.loop or self.passes < options.passes)
        if due and isinstance(queue, FileQueue) and self._encoder.idle and not queue.ready:
            self.passes += 1
            queue.begin_pass()
