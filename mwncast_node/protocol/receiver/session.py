"""A node's part in one transfer: follow the announcements, decode, and report."""

from collections import Counter
from collections.abc import Callable, Sequence
from random import Random

from mwncast_node.errors import InputError, MwncastError
from mwncast_node.planning.model import MAX_NODES
from mwncast_node.protocol.dataplane.decoder import SymbolDecoder
from mwncast_node.protocol.dataplane.link_stats import LinkStats
from mwncast_node.protocol.dataplane.trace import Trace
from mwncast_node.protocol.machine import NEVER, Arrival, ControlFrameBuilder
from mwncast_node.protocol.receiver.expiry import ExpiryTracker
from mwncast_node.protocol.receiver.reassembly import FileReassembly, Reassembly
from mwncast_node.protocol.receiver.reports import ReportScheduler
from mwncast_node.protocol.wire.frames import (
    MAX_LINKS,
    MAX_RANGES,
    REPORT_CHANNEL,
    SOURCE,
    Announce,
    ControlFrame,
    Frame,
    NodeKey,
    Phase,
    PlanPart,
    Probe,
    Report,
    State,
    clip,
)
from mwncast_node.protocol.wire.schedule import LocalSchedule
from mwncast_node.protocol.wire.symbols import Heard, SymbolBatch, in_batches

ADRIFT, ADRIFT_SLOTS = 0.4, 40
"""Seconds, and slots, with neither announcement nor symbol after which the radio goes back to channel 0."""
SWEEP = 0.4
"""Seconds after which a sender that says nothing is counted as lost, not late."""
RUNNING = 0.1
"""Seconds after the last symbol for which slots are taken to be running."""
LOOK_AHEAD = 256
"""Slots searched for one that suits a control frame."""


class Session:
    can_relay = False

    def __init__(
        self,
        voice: ControlFrameBuilder,
        announce: Announce,
        assemble: Callable[[Announce], Reassembly | None],
        *,
        keyed: bool,
        trace: bool,
        random: Random,
        drops: Counter[str],
        now: float,
    ) -> None:
        self.voice = voice
        self.announce = announce
        self.state = State.RECEIVING
        self.error: MwncastError | None = None
        self.rota = LocalSchedule(voice.node, voice.name)
        self.meter = LinkStats(self.rota, announce.slot)
        self.meter.names[SOURCE] = announce.source
        self.intake = SymbolDecoder(announce.floor, drops, Trace() if trace else None)
        self.joined_at = self.heard_at = self.progress_at = self.announced_at = self.now = now
        """`heard_at` counts only news from the source, or relays would keep each other waiting."""
        self.started_at: float | None = None
        self.first_slot = self.last_slot = 0
        """The slots heard between joining and settling."""
        self.settled_at = NEVER
        """When the node became done, or failed."""
        self.welcomed = self.confirmed = self.dismissed = False
        self.relayed = self.resumed = 0
        self._assemble = assemble
        self._random = random
        self._drops = drops
        self._horizon = ExpiryTracker(announce.floor)
        self._uplink = ReportScheduler(self.meter, random)
        self._outbox: list[Frame] = []
        self._reports = 0
        self._followed = -1
        self._source_id: int | None = None
        self._symbol_at = -NEVER
        self._waited = 0.0
        self._lag = 0.0
        """Seconds for which this node itself held the latest symbol back."""
        self._adrift = ADRIFT
        self._held = 0
        self._front = announce.floor
        self._top = 0
        self._swept_at = now
        # With a key, a node believes nothing until the source has echoed its fresh id: a recording cannot.
        self.trusted = False
        if not keyed or not announce.report_ms:
            self._trust()

    @property
    def ended(self) -> bool:
        return self.announce.phase >= Phase.ENDED

    @property
    def complete(self) -> bool:
        """Whether all has arrived, though it may not be verified or written out yet."""
        assembly, announce = self.intake.assembly, self.announce
        if assembly is None:
            return self.trusted
        return assembly.whole(announce.extent) and (self.intake.front >= announce.head or not assembly.eager)

    @property
    def drained(self) -> bool:
        """Whether nothing that was sent can still arrive."""
        return self._horizon.floor >= self.announce.head

    def tuned(self, slot: int) -> int | None:
        duty = self.rota.at(slot)
        unannounced, adrift = self.now - self.announced_at, self._adrift
        if unannounced > adrift and (self.now - self._symbol_at > adrift or unannounced > 5 * adrift):
            return 0
        return None if duty.sending else duty.channel

    def receive(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        self.now = now
        if frames or arrival.overrun:
            self.meter.batch(frames[0].channel if frames else 0, arrival.overrun)
        for frame in in_batches(frames):
            if frame.sender == self.voice.node:
                continue
            if isinstance(frame, SymbolBatch):
                self._symbols(frame, now, arrival)
            else:
                self._control(frame, now)

    def poll(self, now: float) -> list[Frame]:
        self.now = now
        if self._horizon.advance(now):
            self.intake.give_up(self._horizon.floor)
            if self.drained and not self.complete:
                self._uplink.soon(now)
        if self.state is State.RECEIVING or self.can_relay:
            self._deliver(now)
        if now >= self._uplink.due and not self.ended:
            self._report(now)
        frames, self._outbox = self._outbox, []
        return frames

    def deadline(self) -> float:
        assembly = self.intake.assembly
        return min(
            NEVER if self.ended else self._uplink.due,
            self._horizon.deadline(),
            assembly.deadline() if assembly and self.state is State.RECEIVING else NEVER,
        )

    def fail(self, error: MwncastError, now: float) -> None:
        if self.state in (State.RECEIVING, State.RELAYING):
            self.error = error
            self._settle(State.FAILED, now)

    @property
    def refused(self) -> bool:
        return isinstance(self.error, InputError)

    def _trust(self) -> None:
        self.trusted = True
        try:
            self.intake.assembly = assembly = self._assemble(self.announce)
        except MwncastError as error:
            self.fail(error, self.now)
            return
        if assembly is None:
            self.state = State.RELAYING
        elif isinstance(assembly, FileReassembly):
            self.resumed = assembly.held

    def _settle(self, state: State, now: float) -> None:
        self.state, self.settled_at, self.last_slot = state, now, self.intake.slot
        self._uplink.soon(now)

    def _deliver(self, now: float) -> None:
        intake, assembly = self.intake, self.intake.assembly
        try:
            intake.drain()
            if assembly and self.state is State.RECEIVING:
                if assembly.poll(
                    now, self.announce.extent, intake.front, max(intake.head, self.announce.head)
                ):
                    self._settle(State.DONE, now)
                if assembly.held != self._held:
                    self._held, self._front, self.progress_at = assembly.held, intake.front, now
                elif intake.front == self._front:
                    # Symbols are adding up to a run that has yet to come out.
                    self.progress_at = max(self.progress_at, self._symbol_at)
        except MwncastError as error:
            self.fail(error, now)

    def _symbols(self, volley: SymbolBatch, now: float, arrival: Arrival) -> None:
        if not self.trusted:
            self._drops["unwelcomed"] += len(volley)
            return
        volley = self.intake.sound(volley, self.announce)
        if not volley:
            return
        channel, slots = volley.channel, list(volley.slots)
        orderly = True
        if channel == 0:
            orderly, self._top = slots[0] > self._top and slots == sorted(slots), slots[-1]
            self._horizon.disorderly |= not orderly
        if self.started_at is None:
            self.started_at, self.first_slot = now, slots[0]
            self.meter.expect(self.announce.slot_rate)
        self.meter.symbols(channel, slots, orderly)
        before = self.intake.slot
        self._decode(volley, now)
        if self.intake.slot > before:
            self._symbol_at, self.heard_at, self._waited = now, now, arrival.waited

    def _decode(self, volley: SymbolBatch, now: float) -> None:
        self.intake.add(volley)

    def _control(self, frame: ControlFrame, now: float) -> None:
        body = frame.body
        if len(self.meter.names) < 2 * MAX_NODES:
            self.meter.names[frame.sender] = frame.name
        if isinstance(body, Announce):
            self._announcement(frame, body, now)
        elif isinstance(body, PlanPart):
            epoch = self.rota.epoch
            if not self.rota.hear(body):
                self._drops["malformed"] += 1
            elif self.rota.epoch != epoch and self.announce.phase is Phase.GATHERING:
                self._uplink.soon(now)
        elif isinstance(body, Probe):
            from_source = frame.name == self.announce.source and self._source_id in (None, frame.sender)
            self.meter.probe(SOURCE if from_source else frame.sender, body, frame.serial, now)

    def _announcement(self, frame: ControlFrame, announce: Announce, now: float) -> None:
        if announce.offer != self.announce.offer:
            self._drops["implausible"] += 1
            return
        self._uplink.meet(frame.sender if announce.hops else SOURCE, announce.hops, now)
        if not announce.hops:
            self._source_id = frame.sender
        # An older number is believed again after a while, in case the newest was a damaged one.
        if announce.number >= self.announce.number or now - self.announced_at > 1:
            news = announce.number != self._followed
            self.announce, self.announced_at = announce, now
            if news:
                self._followed = announce.number
                self._follow(announce, now)
        keys: tuple[NodeKey, ...] = (frame.sender, frame.name) if announce.hops else (SOURCE,)
        self._horizon.hear(keys, announce.floor, self.rota.sources, now)

    def _follow(self, announce: Announce, now: float) -> None:
        node, uplink, self.heard_at = self.voice.node, self._uplink, now
        interval = announce.report_ms / 1000
        self._adrift = max(ADRIFT, ADRIFT_SLOTS / max(1, announce.slot_rate))
        # The source must learn quickly that a relay in use has died.
        uplink.set_interval(
            min(interval, 0.2) if self.rota.sends and announce.phase is Phase.SENDING else interval, now
        )
        if not self._reports:
            uplink.soon(now)
        if node in announce.welcomed and not self.welcomed:
            self.welcomed, uplink.doubts = True, 0
            if not self.trusted:
                self._trust()
                uplink.soon(now)
        self.confirmed |= node in announce.confirmed
        self.dismissed |= node in announce.dismissed
        if node in announce.called:
            uplink.doubts = min(uplink.doubts + 3, 30)
            uplink.due = min(uplink.due, now + self._random.uniform(0.01, 0.04))
        if now - self._swept_at > SWEEP:
            self._swept_at = now
            self.meter.sweep(announce.slot)

    def _stamp(self, now: float) -> int:
        running = self.announce.phase is Phase.SENDING and now - self._symbol_at < RUNNING
        return self.intake.slot if running else 0

    def _pass_up(self, hops: int, now: float) -> tuple[int, int]:
        """The relay to send a report through, and a slot in which it listens."""
        slot = self._stamp(now)
        via = self._uplink.via(self.rota.at(slot).senders if slot else (), hops, now)
        if slot and via != SOURCE:
            keys = {via, self.meter.names.get(via, via)}
            slots = range(slot, slot + LOOK_AHEAD)
            slot = next((ahead for ahead in slots if keys.isdisjoint(self.rota.at(ahead).senders)), slot)
        return via, slot

    def _report(self, now: float) -> None:
        uplink, assembly, voice = self._uplink, self.intake.assembly, self.voice
        answered = self.confirmed if self.state in (State.DONE, State.FAILED) else self.welcomed
        uplink.doubts = max(0, uplink.doubts - 1) if answered else uplink.doubts + 1
        missing = assembly.missing() if assembly and self.state is State.RECEIVING else []
        stalled = self.drained and bool(missing) and self.announce.phase is Phase.IDLE
        via, slot = self._pass_up(0, now)
        self._reports += 1
        self.meter.settle(now)
        spare = 300 - 2 * len(voice.name.encode())
        report = Report(
            number=self._reports,
            hops=0,
            via=via,
            node=voice.node,
            name=voice.name,
            can_relay=self.can_relay,
            state=self.state,
            answered=answered,
            epoch=self.rota.epoch,
            slot=self.intake.slot,
            clock_us=round((max(self._symbol_at - self._lag, self.joined_at) - self.joined_at) * 1e6),
            waited_us=round(self._waited * 1e6),
            overruns=self.meter.overruns,
            backlog=assembly.backlog if assembly else 0,
            settled=self.intake.front,
            held=assembly.held if assembly else 0,
            lost=self.intake.counts[1],
            links=uplink.links(MAX_LINKS),
            missing=uplink.ranges(missing, MAX_RANGES, spare, rotate=isinstance(assembly, FileReassembly)),
            reason=clip(str(self.error or "")),
        )
        self._outbox.append(voice.say(report, REPORT_CHANNEL, slot))
        uplink.reported(now, urgent=stalled or not answered)
