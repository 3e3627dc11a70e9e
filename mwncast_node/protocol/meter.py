"""A node's count of what it hears on each link, against what it should have heard."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.frames import SOURCE, NodeKey, Probe
from mwncast_node.protocol.timetable import Rota

MAX_SLOT_JUMP = 1 << 14
"""How far past the latest announcement a frame's slot may be."""


class Meter:
    """Counts data only in the slots where the plan has this node listen to that sender."""

    def __init__(self, rota: Rota, slot: int) -> None:
        self._rota = rota
        self.heard: Counter[NodeKey] = Counter()
        self.tried: Counter[NodeKey] = Counter()
        self.names: dict[NodeKey, str] = {}
        self.overruns = 0
        """About how many frames this host dropped itself, by reading too slowly."""
        self._overran: set[int] = set()
        self._bursts: dict[NodeKey, int] = {}
        self._laid_out = slot
        # Relays run behind the source, each by its own amount, so a slot counts as tried only once its
        # sender has been heard at or after it.
        self._awaited: defaultdict[NodeKey, deque[int]] = defaultdict(deque)
        self._spoke: set[NodeKey] = set()
        self._mark = slot

    def overrun(self, channel: int) -> None:
        """The gap before this channel's next symbols is the host's doing, and says nothing of the link."""
        self.overruns += 1
        self._overran.add(channel)

    def symbols(self, channel: int, slots: Sequence[int]) -> None:
        overrun = channel in self._overran
        self._overran.discard(channel)
        if self._rota.plain_from(self._laid_out + 1) and not self._awaited[SOURCE]:
            if channel == 0:
                high = max(self._laid_out, *slots)
                due = min(MAX_SLOT_JUMP, high - self._laid_out)
                if overrun:
                    self.overruns += max(0, due - len(slots) - 1)
                else:
                    self.heard[SOURCE] += len(slots)
                    self.tried[SOURCE] += due
                self._laid_out = high
                self._spoke.add(SOURCE)
            return
        self._lay_out(max(slots))
        latest: dict[NodeKey, int] = {}
        for slot in slots:
            duty = self._rota.at(slot)
            if duty.channel == channel and duty.heard_from is not None:
                self.heard[duty.heard_from] += not overrun
                latest[duty.heard_from] = slot
        for sender, slot in latest.items():
            self._pass(sender, slot, counting=not overrun)
        self._spoke.update(latest)

    def sweep(self, slot: int) -> None:
        """Count the slots of senders that said nothing since the last sweep. The source is now at `slot`."""
        self._lay_out(self._mark)
        for sender in self._awaited.keys() - self._spoke:
            self._pass(sender, self._mark, counting=True)
        self._mark, self._spoke = slot, set()

    def _lay_out(self, last: int) -> None:
        for slot in range(max(self._laid_out, last - MAX_SLOT_JUMP) + 1, last + 1):
            if (sender := self._rota.at(slot).heard_from) is not None:
                self._awaited[sender].append(slot)
        self._laid_out = max(self._laid_out, last)

    def _pass(self, sender: NodeKey, slot: int, counting: bool) -> None:
        awaited = self._awaited[sender]
        while awaited and awaited[0] <= slot:
            awaited.popleft()
            self.tried[sender] += counting

    def probe(self, sender: NodeKey, probe: Probe) -> None:
        # A burst is known of only once one frame of it is heard. Leaving that frame out removes most of
        # the flattery.
        if self._bursts.get(sender) == probe.burst:
            self.heard[sender] += 1
        elif self._bursts.get(sender, -1) < probe.burst and len(self._bursts) < MAX_NODES:
            self._bursts[sender] = probe.burst
            self.tried[sender] += probe.count - 1

    def prp(self, sender: NodeKey) -> float:
        return min(1.0, self.heard[sender] / self.tried[sender]) if self.tried[sender] else 0.0

    def by_name(self) -> dict[str, tuple[int, int]]:
        """Frames heard and frames expected. A relay may be counted under both its name and its id."""
        counts: dict[str, tuple[int, int]] = {}
        for key, tried in self.tried.items():
            name = self.names.get(key, str(key))
            before = counts.get(name, (0, 0))
            counts[name] = before[0] + self.heard[key], before[1] + tried
        return counts
