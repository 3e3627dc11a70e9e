"""The sockets of one interface on Linux: when to read them, and how much."""

import asyncio
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from msgspec import Struct

from mwncast_node.net.transport.messages import SLOTS, SO_RXQ_OVFL, SO_TIMESTAMPNS, UDP_GRO, BatchReceiver
from mwncast_node.protocol.wire.datagrams import Arrival, DatagramBatch

TURN = 1024
"""Datagrams read from one socket before timers and the other sockets get their turn."""
BATCH = 512
"""Datagrams handed over at once. Many more would not stay in the processor's cache."""
BUSY = 1000
"""Datagrams a second above which the sockets rest between reads. Light traffic is never held up."""
LONGEST_REST = 0.012
SHORTEST_REST = 0.001
_MEMORY = 0.02
"""Seconds over which the rate of arrival is averaged."""
_OVERHEAD = 1024
"""Roughly what the kernel charges a socket's buffer for a datagram, beyond its length."""


class _Inlet(Struct):
    deliver: Callable[[Sequence[DatagramBatch], Arrival], None]
    overflows: int = 0
    messages: int = 8
    """How many to ask for at once."""


class SocketReader:
    """Waking costs as much as hundreds of datagrams do, so busy sockets are read by a timer, all together."""

    def __init__(self, on_error: Callable[[OSError], None]) -> None:
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._receiver = BatchReceiver()
        self._inlets: dict[socket.socket, _Inlet] = {}
        self._buffer = self._size = 0
        """Bytes in a socket's buffer, and in the largest datagram."""
        self._rate = 0.0
        self._read_at = self._loop.time()
        self._timer: asyncio.TimerHandle | None = None

    def add(self, sock: socket.socket, deliver: Callable[[Sequence[DatagramBatch], Arrival], None]) -> None:
        for level, option in (
            (socket.IPPROTO_UDP, UDP_GRO),
            (socket.SOL_SOCKET, SO_RXQ_OVFL),
            (socket.SOL_SOCKET, SO_TIMESTAMPNS),
        ):
            with suppress(OSError):
                sock.setsockopt(level, option, 1)
        self._buffer = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._inlets[sock] = _Inlet(deliver)
        if not self._timer:
            self._watch(sock)

    def close(self, sock: socket.socket) -> None:
        del self._inlets[sock]
        self._loop.remove_reader(sock)
        sock.close()
        if not self._inlets:
            self._schedule(None)

    def catch_up(self) -> None:
        if self._timer:
            self._read(*self._inlets)

    def _read(self, *sockets: socket.socket) -> None:
        began, counts = self._loop.time(), list(map(self._drain, sockets))
        rest = self._rest(began, sum(counts))
        self._schedule(None if rest < SHORTEST_REST else began if max(counts) >= TURN else began + rest)

    def _drain(self, sock: socket.socket) -> int:
        """Returns how many datagrams it delivered."""
        inlet, count, more = self._inlets[sock], 0, True
        while more and count < TURN:
            try:
                batches, messages, overflows, stamp = self._receiver.read(sock, inlet.messages)
            except OSError as error:
                self._on_error(error)
                break
            more = messages == inlet.messages
            if taken := sum(batch.count for batch in batches):
                count, self._size = count + taken, max(self._size, batches[0].size)
                # Growing by steps keeps one lone datagram from inviting megabytes of coalesced ones.
                inlet.messages = min(SLOTS, max(1, BATCH * messages // taken), 2 * inlet.messages)
                overrun, inlet.overflows = overflows != inlet.overflows, overflows
                inlet.deliver(batches, Arrival(overrun, max(0.0, time.time() - stamp) if stamp else 0.0))
        return count

    def _rest(self, now: float, count: int) -> float:
        """How long to leave the sockets alone: no longer than a quarter of one's buffer takes to fill."""
        elapsed, self._read_at = now - self._read_at, now
        self._rate = (self._rate * _MEMORY + count) / (_MEMORY + elapsed)
        if self._rate < BUSY:
            return 0.0
        # The average lags behind a sudden rise, which the latest reading shows at once.
        rate = max(self._rate, count / max(elapsed, SHORTEST_REST))
        return min(LONGEST_REST, self._buffer / 4 / (rate * (self._size + _OVERHEAD)))

    def _schedule(self, when: float | None) -> None:
        """Read next at that time or, with None, as soon as anything arrives."""
        if resting := self._timer:
            resting.cancel()
        self._timer = None if when is None else self._loop.call_at(when, self.catch_up)
        for sock in self._inlets:
            if self._timer and not resting:
                self._loop.remove_reader(sock.fileno())
            elif resting and not self._timer:
                self._watch(sock)

    def _watch(self, sock: socket.socket) -> None:
        # Given the socket itself, asyncio would format its addresses for an error that it then ignores.
        self._loop.add_reader(sock.fileno(), self._read, sock)
