"""How a relay chooses what to send.

The schedule says in which slots the relay sends, and the source's symbols are its clock. On hearing slot u,
it first sends for its own slots up to u, and then takes u's symbol in, just as a radio would have. Each
symbol that it sends is a random mix of all that its decoder holds of the newest window, decoded or not.
"""

from collections.abc import Callable, Iterable
from random import Random

from mwncast_node.protocol.dataplane.decoder import SymbolDecoder
from mwncast_node.protocol.wire.frames import Announce, Frame, SymbolFrame
from mwncast_node.protocol.wire.schedule import LocalSchedule
from mwncast_node.protocol.wire.symbols import SymbolBatch

MAX_CATCH_UP_SLOTS = 1024
"""The most slots that a relay makes up for at once."""
TAIL_SYMBOLS = 12
"""This many coded symbols in a row are taken for a tail, after which the source's window closes."""


class Recoder:
    """Stands in front of the decoder at a relay. `send` queues its symbols."""

    def __init__(
        self,
        transfer: int,
        node: int,
        announce: Announce,
        schedule: LocalSchedule,
        decoder: SymbolDecoder,
        random: Random,
        send: Callable[[Iterable[Frame]], None],
    ) -> None:
        self.sent = 0
        """How many symbols it has sent."""
        self.slot = 0
        """It has sent in all its slots up to this one."""
        self._transfer = transfer
        self._node = node
        self._announce = announce
        self._schedule = schedule
        self._decoder = decoder
        self._random = random
        self._send = send
        self._floor = 0
        """Where the source's symbols last showed its window to begin."""
        self._coded_in_a_row = 0

    def follow(self, announce: Announce) -> None:
        self._announce = announce

    def add(self, symbols: SymbolBatch) -> None:
        if symbols.channel or self._schedule.source_only_from(self.slot + 1):
            self._decoder.add(symbols)
            self.slot = self.slot if symbols.channel else max(self.slot, symbols.slots[-1])
            return
        start = 0
        for at, slot in enumerate(symbols.slots):
            if owed := self._take_owed_slots(slot):
                self._decoder.add(symbols[start:at])
                start = at
                self._recode(owed)
            # A symbol of one packet opens a new window if it follows a tail. Otherwise it is systematic, and
            # says nothing of where the window begins.
            coded = symbols.counts[at] > 1
            if coded or self._coded_in_a_row >= TAIL_SYMBOLS:
                self._floor = symbols.firsts[at]
            self._coded_in_a_row = self._coded_in_a_row + 1 if coded else 0
        self._decoder.add(symbols[start:])

    def send_through(self, last: int) -> None:
        """Send in the relay's slots up to this one, though no symbol of the source has shown it to pass."""
        self._recode(self._take_owed_slots(last))

    def _take_owed_slots(self, last: int) -> list[tuple[int, int]]:
        """The slots, with their channels, in which the relay has yet to send, up to `last`."""
        first, self.slot = max(self.slot + 1, last - MAX_CATCH_UP_SLOTS), max(self.slot, last)
        at = self._schedule.at
        return [(slot, own.channel) for slot in range(first, last + 1) if (own := at(slot)).sending]

    def _recode(self, slots: list[tuple[int, int]]) -> None:
        decoder, announce = self._decoder, self._announce
        # A damaged packet spoils each one mixed with it, so never reach back past the source's floor.
        width = max(1, min(announce.window, decoder.head - max(self._floor, announce.floor)))
        if announce.room:
            # A relay that missed the end of its schedule may find the window too wide for its frames.
            width = min(width, announce.room - decoder.size)
        for slot, channel in slots if decoder.size and width > 0 else ():
            if symbol := decoder.recode(width, self._random.getrandbits(32)):
                self._send([SymbolFrame(self._transfer, self._node, channel, slot, *symbol)])
                self.sent += 1
