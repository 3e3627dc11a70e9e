"""The largest datagram that reaches a node.

Its own interface sets one limit. A narrower hop on the way sets another, and multicast brings no error back
from it. But such a hop lets announcements and the smaller probes through, and no symbols or larger probes,
which no ordinary loss does for long.
"""

from mwncast_node.protocol import params
from mwncast_node.protocol.wire.frames import SEAL_OVERHEAD, SYMBOL_OVERHEAD, Announce
from mwncast_node.protocol.wire.limits import MIN_DATAGRAM


class DatagramLimit:
    def __init__(self, local: int, keyed: bool) -> None:
        self.local = local
        """What the node's own interface takes, or 0 if that is not known."""
        self.narrow_path = False
        self._overhead = SYMBOL_OVERHEAD + SEAL_OVERHEAD * keyed
        self._symbols = -1
        self._since = (0.0, 0)
        """The time and slot of the first announcement since the latest symbol."""
        self._slot = self._announcements = self._small_probes = 0
        self._large_probe_heard = False
        self._missed: list[tuple[float, int]] = []
        """In a mesh: when each beacon since the latest symbol came, and how many it showed to be missed."""

    @property
    def size(self) -> int:
        """What to report."""
        return MIN_DATAGRAM if self.narrow_path else self.local

    def set_local(self, size: int) -> None:
        self.local = size

    def exceeded_by(self, announce: Announce) -> int:
        """The size of the source's datagrams if they are too large for this node, or else 0."""
        sent = announce.room + self._overhead
        return sent if 0 < self.size < sent else 0

    def frame_size(self, announce: Announce) -> int:
        """Bytes in a symbol's frame before it is sealed, within what this node can send."""
        datagram = min(
            announce.room + self._overhead if announce.room else MIN_DATAGRAM, self.local or 1 << 16
        )
        return datagram - (self._overhead - SYMBOL_OVERHEAD)

    def on_probe(self, large: bool, symbols: int) -> None:
        self._large_probe_heard |= large
        self._small_probes += not large
        if not (symbols or self._large_probe_heard):
            self.narrow_path |= self._small_probes >= params.NARROW_PATH_PROBES

    def on_full_frame(self) -> None:
        """In a mesh: a symbol or a sounding has arrived."""
        self._large_probe_heard = True
        self._missed.clear()

    def on_missed(self, missed: int, announce: Announce, now: float) -> None:
        """In a mesh: a helper's beacon shows that so many more of its symbols did not arrive."""
        if missed <= 0 or announce.room + self._overhead <= MIN_DATAGRAM:
            return
        self._missed.append((now, missed))
        self.narrow_path |= (
            len(self._missed) >= params.NARROW_HOP_BEACONS
            and sum(each for _, each in self._missed) >= params.NARROW_HOP_SYMBOLS[self._large_probe_heard]
            and now - self._missed[0][0] >= params.NARROW_PATH_TIME
        )

    def on_announcement(self, announce: Announce, symbols: int, now: float) -> None:
        """It came from a sender that this node listens to. `symbols` counts all that have arrived."""
        if symbols != self._symbols:
            self._symbols, self._since, self._announcements = symbols, (now, announce.slot), 0
        elif announce.slot > self._slot:
            if not self._announcements:
                self._since = now, self._slot
            self._announcements += 1
        self._slot = announce.slot
        self.narrow_path |= (
            any(
                self._announcements >= announcements and announce.slot - self._since[1] >= slots
                for announcements, slots in params.NARROW_PATH_EVIDENCE
            )
            and now - self._since[0] >= params.NARROW_PATH_TIME
            and announce.room + self._overhead > MIN_DATAGRAM
        )
