"""A node's count of what it hears on each link, against what it should have heard."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from functools import partial

from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.params import PROBE_BURST_TIME, REORDERED_PROBE_BURST_TIME
from mwncast_node.protocol.wire.frames import SOURCE, NodeKey, Probe
from mwncast_node.protocol.wire.limits import MAX_SLOT_JUMP
from mwncast_node.protocol.wire.schedule import LocalSchedule

MAX_LATENESS = 4096


@dataclass
class _Burst:
    count: int
    heard: int = 0
    serial: int = 0
    heard_at: float = 0.0


class LinkStats:
    """Counts data only in the slots where the plan has this node listen to that sender."""

    def __init__(self, schedule: LocalSchedule, slot: int) -> None:
        self._schedule = schedule
        self.heard: Counter[NodeKey] = Counter()
        self.tried: Counter[NodeKey] = Counter()
        self.names: dict[NodeKey, str] = {}
        self.overruns = 0
        """About how many frames this host dropped itself, by reading too slowly."""
        self._overran: dict[int, bool] = {}
        """The channels that have a gap of the host's making, and whether symbols have come since."""
        self._bursts: dict[NodeKey, int] = {}
        self._open: dict[tuple[NodeKey, int], _Burst] = {}
        self._patience = PROBE_BURST_TIME
        self._laid_out = slot
        # Relays run behind the source, each by its own amount, so a slot counts as tried only once its
        # sender has been heard at or after it. Where frames overtake each other, it waits for them too.
        self._awaited: defaultdict[NodeKey, deque[int]] = defaultdict(deque)
        self._arrived: defaultdict[NodeKey, set[int]] = defaultdict(set)
        self._top: Counter[NodeKey] = Counter()
        self._lateness: defaultdict[NodeKey, int] = defaultdict(int)
        self._spoke: set[NodeKey] = set()
        self._mark = slot

    def expect(self, slot_rate: int) -> None:
        """Slots are about to run. If probes were jumbled they will be too, which takes a while to show."""
        if self._patience == REORDERED_PROBE_BURST_TIME:
            self._lateness.default_factory = partial(
                min, MAX_LATENESS, round(REORDERED_PROBE_BURST_TIME * slot_rate)
            )

    def begin_batch(self, channel: int, overrun: bool) -> None:
        """A batch begins. An overrun says that a gap in it, or just after, says nothing about the link."""
        if overrun:
            self.overruns += 1
            # An emulated radio may have passed the news on from another channel.
            self._overran = dict.fromkeys(range(self._schedule.channels), False)
        elif self._overran.get(channel):
            del self._overran[channel]

    def on_symbols(self, channel: int, slots: list[int], in_order: bool) -> None:
        if overrun := channel in self._overran:
            self._overran[channel] = True
        simple = in_order and not self._lateness[SOURCE] and not self._awaited[SOURCE]
        if simple and self._schedule.source_only_from(self._laid_out + 1):
            if channel == 0:
                due = min(MAX_SLOT_JUMP, max(0, slots[-1] - self._laid_out))
                if overrun:
                    self.overruns += max(0, due - len(slots))
                else:
                    self.heard[SOURCE] += len(slots)
                    self.tried[SOURCE] += due
                self._top[SOURCE] = self._laid_out = max(self._laid_out, slots[-1])
                self._spoke.add(SOURCE)
            return
        self._lay_out(max(slots))
        spoke = set()
        for slot in slots:
            assignment = self._schedule.at(slot)
            if assignment.channel == channel and (sender := assignment.sender) is not None:
                spoke.add(sender)
                self._note(sender, slot, counting=not overrun)
        for sender in spoke:
            missed = self._pass(sender, self._top[sender] - self._lateness[sender], counting=not overrun)
            self.overruns += missed if overrun else 0
        self._spoke |= spoke

    def sweep(self, slot: int) -> None:
        """Count the slots of senders that said nothing since the last sweep. The source is now at `slot`."""
        self._lay_out(self._mark)
        for sender in self._awaited.keys() - self._spoke:
            self._pass(sender, self._mark, counting=True)
        for sender, lateness in self._lateness.items():
            self._lateness[sender] = lateness * 7 // 8
        self._mark, self._spoke = slot, set()

    def _note(self, sender: NodeKey, slot: int, counting: bool) -> None:
        awaited, behind = self._awaited[sender], self._top[sender] - slot
        if behind <= 0:
            self._top[sender] = slot
        elif self._lateness[sender] < behind <= MAX_LATENESS:
            self._lateness[sender] = behind
        if awaited and slot >= awaited[0]:
            self._arrived[sender].add(slot)
        else:
            self.heard[sender] += counting

    def _lay_out(self, last: int) -> None:
        for slot in range(max(self._laid_out, last - MAX_SLOT_JUMP) + 1, last + 1):
            if (sender := self._schedule.at(slot).sender) is not None:
                self._awaited[sender].append(slot)
        self._laid_out = max(self._laid_out, last)

    def _pass(self, sender: NodeKey, slot: int, counting: bool) -> int:
        """Settle the sender's slots up to this one, and return how many of them were missed."""
        awaited, arrived = self._awaited[sender], self._arrived[sender]
        tried, waiting = 0, len(arrived)
        while awaited and awaited[0] <= slot:
            arrived.discard(awaited.popleft())
            tried += 1
        heard = waiting - len(arrived)
        if not awaited:
            arrived.clear()
        if counting:
            self.heard[sender] += heard
            self.tried[sender] += tried
        return tried - heard

    def on_probe(self, sender: NodeKey, probe: Probe, serial: int, now: float) -> None:
        burst = self._open.get((sender, probe.burst))
        if burst is None:
            self.count_finished_bursts(now)
            full = len(self._bursts) + len(self._open) >= MAX_NODES
            if full or self._bursts.get(sender, -1) >= probe.burst:
                return
            burst = self._open[sender, probe.burst] = _Burst(probe.count)
        if serial < burst.serial:
            self._patience = REORDERED_PROBE_BURST_TIME
        burst.heard, burst.serial, burst.heard_at = burst.heard + 1, serial, now

    def count_finished_bursts(self, now: float) -> None:
        """Count the bursts of probes that are over."""
        for (sender, number), burst in list(self._open.items()):
            if burst.heard >= burst.count or now - burst.heard_at > self._patience:
                del self._open[sender, number]
                self._bursts[sender] = max(number, self._bursts.get(sender, -1))
                # A burst is known of only once one frame of it is heard. Leaving that frame out removes
                # most of the flattery.
                self.heard[sender] += min(burst.heard, burst.count) - 1
                self.tried[sender] += burst.count - 1

    def learn_name(self, sender: NodeKey, name: str) -> None:
        if len(self.names) < 2 * MAX_NODES:
            self.names[sender] = name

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
