"""MWNCast slot by slot, on the daemons' own codec, window, schedule and links.

Nothing flows back up: relays hear only the source, and end receivers send nothing. So a stretch of slots is
run for one node after another, the source first and the relays next, which keeps the inner loop tight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from mwncast_node.coding import MAX_WINDOW, Encoder, Symbol
from mwncast_node.coding.symbol import MAX_SEED
from mwncast_node.coding.window import Coding, MovingWindow
from mwncast_node.errors import InputError
from mwncast_node.lab.radio import NOBODY, Radio, Stretch, draws_of
from mwncast_node.lab.tally import PACKET_SIZE, Result, Tally, contents, steady_births, sum_up
from mwncast_node.planning.model import Plan, Topology
from mwncast_node.planning.schedule import Order
from mwncast_node.splitmix import splitmix

MAX_SLOTS = 10**9
MAX_SPEED_DENOMINATOR = 10**9

FRAME_BITS = 1500 * 8
SLOT_SECONDS = FRAME_BITS / 50e6
"""Full frames at 50 Mbit/s. The length of a slot only places a topology's timed events."""

HORIZON = 2048
"""A receiver stops waiting for a relay whose window trails the source's by this many packets."""

STRETCH = 4096
"""Slots that are held in memory at a time."""

Progress = Callable[[int], None]
"""Told how many more slots are done."""


def unmodelled(topology: Topology, seconds: float) -> list[str]:
    """What this topology asks for that a simulation of this length leaves out."""
    conditions = topology.conditions
    notes = []
    if conditions.delay or conditions.jitter:
        notes.append("delay and jitter are not modelled: a frame arrives in its slot or never")
    # An event that changes a link both ways counts once.
    changes = {(change.at, frozenset((change.sender, change.receiver))) for change in conditions.changes}
    times = [*(at for at, _ in changes), *conditions.deaths.values(), *conditions.joins.values()]
    if late := sum(time >= seconds for time in times):
        notes.append(f"the run ends at {seconds:.3g} s, before {late} of the {len(times)} timed events")
    if times:
        notes.append(
            "replanning is not modelled: the plan stays through timed events, "
            "and what a node misses while it is absent counts as lost"
        )
    return notes


def check_run(plan: Plan, slots: int, slot_seconds: float, speed: Fraction = Fraction(1)) -> None:
    if not 1 <= slots <= MAX_SLOTS:
        raise InputError(f"a simulation runs from 1 to {MAX_SLOTS:,} slots, not {slots}")
    if not 0 < slot_seconds < np.inf:
        raise InputError(f"a slot must last more than 0 seconds, not {slot_seconds}")
    if not 0 < speed <= 1 or speed.denominator > MAX_SPEED_DENOMINATOR:
        raise InputError(
            f"the speed must be above 0 and at most 1, over at most {MAX_SPEED_DENOMINATOR:,}, not {speed}"
        )
    if plan.capacity <= 0:
        raise InputError("no receiver can be reached from the source")


def coefficient_seeds(seed: int, sender: int, slots: range) -> list[int]:
    """One sender's seed for each slot."""
    seeds: list[int] = (
        draws_of(splitmix(seed, sender + 1), np.arange(slots.start, slots.stop)) & np.uint64(MAX_SEED)
    ).tolist()
    return seeds


@dataclass(frozen=True)
class _Sent:
    """What one sender did in each slot of a stretch."""

    symbols: list[Symbol | None]
    floors: NDArray[np.int64]
    """None of its later symbols covers a packet below this."""


class _Network:
    def __init__(self, radio: Radio, window: MovingWindow, tallies: dict[str, Tally], seed: int) -> None:
        self._radio, self._window, self._tallies, self._seed = radio, window, tallies, seed
        self._encoder = Encoder(PACKET_SIZE, STRETCH + MAX_WINDOW)
        self._sent: list[_Sent] = []

    def run(self, stretch: Stretch) -> None:
        self._sent = [self._send(stretch)]
        relays = self._radio.senders[1:]
        for name in relays:
            self._sent.append(self._relay(name, stretch))
        for name in self._tallies:
            if name not in relays:
                self._receive(name, stretch)
        for tally in self._tallies.values():
            tally.settle()

    def finish(self, slot: int) -> None:
        """Count what has passed by the nodes that have heard nothing lately."""
        for name, tally in self._tallies.items():
            tally.decoder.give_up(int(self._floors(name)[-1]))
            tally.release(slot)

    def _send(self, stretch: Stretch) -> _Sent:
        head, count = self._window.head, len(stretch.slots)
        self._encoder.push(contents(np.arange(head, head + self._window.wanted(count))))
        seeds = coefficient_seeds(self._seed, 0, stretch.slots)
        spans = self._window.advance(count)
        windows = [(*span, seed) for span, seed in zip(spans, seeds, strict=True)]
        payloads = self._encoder.encode(windows)
        return _Sent(
            [(*window, payload) for window, payload in zip(windows, payloads, strict=True)],
            np.array(spans).sum(axis=1) - self._window.width,
        )

    def _relay(self, name: str, stretch: Stretch) -> _Sent:
        tally, source, width = self._tallies[name], self._sent[0], self._window.width
        decoder = tally.decoder
        heard = self._radio.hearing(name, stretch) != NOBODY
        sending = self._radio.sending(name, stretch)
        # Its window ends at the newest packet that it has heard of, so it trails when frames are missed.
        floors = np.maximum.accumulate(np.where(heard, source.floors, decoder.head - width))
        seeds = coefficient_seeds(self._seed, len(self._sent), stretch.slots)
        symbols: list[Symbol | None] = [None] * len(seeds)
        busy = np.flatnonzero(heard | sending)
        for at, sends, floor in zip(
            busy.tolist(), sending[busy].tolist(), floors[busy].tolist(), strict=True
        ):
            if sends:
                symbols[at] = decoder.recode(width, seeds[at])
            elif symbol := source.symbols[at]:
                decoder.add((symbol,))
                decoder.give_up(floor)
                tally.release(stretch.slots[at])
        # Nobody waits for a relay that is not there.
        return _Sent(symbols, np.where(self._radio.present(name, stretch), floors, source.floors))

    def _receive(self, name: str, stretch: Stretch) -> None:
        tally, start = self._tallies[name], stretch.slots.start
        senders = self._radio.hearing(name, stretch)
        heard = np.flatnonzero(senders != NOBODY)
        symbols = [sent.symbols for sent in self._sent]
        # Nearly all of a simulation is spent here, so `tally.release` is spelled out and lookups are hoisted.
        add, give_up, take = tally.decoder.add, tally.decoder.give_up, tally.decoder.take
        note_slot, note_run = tally.slots.append, tally.runs.append
        floors = self._floors(name)[heard]
        for at, sender, floor in zip(heard.tolist(), senders[heard].tolist(), floors.tolist(), strict=True):
            if symbol := symbols[sender][at]:
                add((symbol,))
                give_up(floor)
                for run in take():
                    note_slot(start + at)
                    note_run(run)

    def _floors(self, name: str) -> NDArray[np.int64]:
        """A packet is given up only when every sender that the node listens to has moved past it."""
        source = self._sent[0].floors
        slowest = np.minimum.reduce([source, *(self._sent[s].floors for s in self._radio.listens_to(name))])
        floors: NDArray[np.int64] = np.maximum(slowest, source - HORIZON)
        return floors


def simulate(
    topology: Topology,
    plan: Plan,
    *,
    window: int,
    speed: Fraction,
    coding: Coding = "dense",
    order: Order = "even",
    slots: int = 100_000,
    seed: int = 0,
    slot_seconds: float = SLOT_SECONDS,
    progress: Progress | None = None,
) -> Result:
    """Run an endless stream under `plan` for `slots` slots, with no feedback and no repair."""
    check_run(plan, slots, slot_seconds, speed)
    moving = MovingWindow(window, speed, coding)
    radio = Radio(topology, plan, order, seed, slot_seconds)
    tallies = {name: Tally(steady_births(speed)) for name in topology.receivers}
    network = _Network(radio, moving, tallies, seed)
    for first in range(1, slots + 1, STRETCH):
        count = min(STRETCH, slots + 1 - first)
        network.run(radio.stretch(first, count))
        if progress:
            progress(count)
    network.finish(slots)
    return sum_up(tallies, plan, slots)
