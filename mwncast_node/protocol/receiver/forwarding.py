"""What a relay does beyond receiving: send in its slots, pass announcements down and reports up."""

from collections.abc import Sequence
from functools import cached_property

from msgspec.structs import replace

from mwncast_node.protocol.dataplane.jitter import JitterBuffer
from mwncast_node.protocol.machine import NEVER, Arrival
from mwncast_node.protocol.receiver.reports import FRESH
from mwncast_node.protocol.receiver.session import LOOK_AHEAD, Session
from mwncast_node.protocol.storage import Kind
from mwncast_node.protocol.wire.frames import (
    MAX_HOPS,
    REPORT_CHANNEL,
    Announce,
    ControlFrame,
    Frame,
    Phase,
    PlanPart,
    Probing,
    Report,
    SymbolFrame,
)
from mwncast_node.protocol.wire.symbols import Heard, SymbolBatch

CARRY_AFTER = 0.1
"""Seconds of silence after which a relay goes by its own clock."""
CATCH_UP = 1024
"""The most slots that a relay makes up for at once."""
TAIL = 12
"""Coded symbols in a row that are taken for a tail."""
VOLUNTEERS = 4
"""About how many relays with no duty to pass an announcement on do so anyway, for nodes not yet known."""


class RelaySession(Session):
    can_relay = True
    _sent_to = 0
    """It has sent in all its slots up to this one."""
    _floor = 0
    """Where the source's window was last seen to begin."""
    _coded_run = 0
    _clocked_at = -NEVER
    _carried_at = -NEVER
    _probe_at = 0.0
    _bursts = 0
    _passed_down = 0
    _passing = False
    _passed_parts: frozenset[int] = frozenset()

    @cached_property
    def _jitter(self) -> JitterBuffer:
        return JitterBuffer()

    def receive(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        if self.rota.sends:
            frames = self._jitter.sift(frames, now)
        self._lag = self._jitter.hold(now) if self.rota.sends else 0.0
        super().receive(frames, now, arrival)

    def poll(self, now: float) -> list[Frame]:
        if held := self._jitter.take(now):
            super().receive(held, now, Arrival())
        if now >= self._carry_at():
            announce = self.announce
            slots = round((now - self._symbol_at) * announce.slot_rate)
            self._send_through(self.intake.slot + min(slots, announce.window))
            self._clocked_at = now
        return super().poll(now)

    def deadline(self) -> float:
        return min(super().deadline(), self._carry_at(), self._jitter.deadline)

    def _carry_at(self) -> float:
        """Past one window of slots the relay has nothing new to say. A stream's slots keep no clock."""
        announce = self.announce
        if (
            not self.rota.sends
            or announce.phase is not Phase.SENDING
            or announce.offer.kind is not Kind.FILES
        ):
            return NEVER
        if self._sent_to >= self.intake.slot + announce.window or not self.intake.slot:
            return NEVER
        slot_time = 1 / max(1, announce.slot_rate)
        return max(
            self._symbol_at + max(CARRY_AFTER, 16 * slot_time), self._clocked_at + max(0.005, slot_time)
        )

    def _decode(self, volley: SymbolBatch, now: float) -> None:
        """On hearing slot u, first send for the relay's own slots before u, then take u in."""
        if volley.channel or self.rota.plain_from(self._sent_to + 1):
            self.intake.add(volley)
            self._sent_to = self._sent_to if volley.channel else max(self._sent_to, volley.slots[-1])
            return
        start = 0
        for at, slot in enumerate(volley.slots):
            if own := self._own_slots(slot):
                self.intake.add(volley[start:at])
                start = at
                self._send(own)
            # A lone packet after a tail opens a new window. Otherwise it is systematic, and says nothing.
            coded = volley.counts[at] > 1
            if coded or self._coded_run >= TAIL:
                self._floor = volley.firsts[at]
            self._coded_run = self._coded_run + 1 if coded else 0
        self.intake.add(volley[start:])

    def _own_slots(self, last: int) -> list[tuple[int, int]]:
        """The slots, with their channels, that the relay still owes up to `last`."""
        first, self._sent_to = max(self._sent_to + 1, last - CATCH_UP), max(self._sent_to, last)
        at = self.rota.at
        return [(slot, duty.channel) for slot in range(first, last + 1) if (duty := at(slot)).sending]

    def _send_through(self, last: int) -> None:
        self._send(self._own_slots(last))

    def _send(self, slots: list[tuple[int, int]]) -> None:
        decoder, voice = self.intake.decoder, self.voice
        if decoder is None:
            return
        # A damaged packet spoils each one mixed with it until the window closes, so reach no further back.
        width = max(1, min(self.announce.window, decoder.head - max(self._floor, self.announce.floor)))
        if self.announce.room:
            # A relay that has missed the end of its duty may find the window too wide for its frames.
            width = min(width, self.announce.room - self.intake.size)
        for slot, channel in slots if width > 0 else ():
            if symbol := decoder.recode(width, self._random.getrandbits(32)):
                self._outbox.append(SymbolFrame(voice.transfer, voice.node, channel, slot, *symbol))
                self.relayed += 1

    def _control(self, frame: ControlFrame, now: float) -> None:
        body = frame.body
        if (
            isinstance(body, Announce)
            and body.hops == 0
            and self.trusted
            and body.number > self.announce.number
        ):
            self._send_through(body.slot)
        super()._control(frame, now)
        if not self.trusted:
            return
        if isinstance(body, Report):
            if body.via == self.voice.node and body.hops < MAX_HOPS:
                self._carry(body, now)
        elif isinstance(body, Announce):
            if body is self.announce and body.number != self._passed_down and body.hops < MAX_HOPS:
                self._volunteer(body, now)
        elif isinstance(body, PlanPart) and body.hops < MAX_HOPS and body.index not in self._passed_parts:
            self._pass_part(body, now)

    def _pass_part(self, part: PlanPart, now: float) -> None:
        if self._needed(now) or (self._passing and part.number == self._passed_down):
            self._passed_parts |= {part.index}
            self._pass_down(replace(part, hops=part.hops + 1), now)

    def _needed(self, now: float) -> bool:
        return self.rota.sends or now - self._carried_at < FRESH

    def _carry(self, report: Report, now: float) -> None:
        self._carried_at = now
        via, slot = self._pass_up(report.hops + 1, now)
        report = replace(report, hops=report.hops + 1, via=via)
        # Two lossy hops lose most reports, so the second is tried twice when it matters.
        for _ in range(1 if report.answered else 2):
            self._outbox.append(self.voice.say(report, REPORT_CHANNEL, slot))

    def _volunteer(self, announce: Announce, now: float) -> None:
        self._passed_down, self._passed_parts = announce.number, frozenset()
        # With no feedback nobody is counted or measured, and only the plan says who relays.
        odds = VOLUNTEERS / max(1, announce.relays) if announce.report_ms else 0.0
        self._passing = self._needed(now) or self._random.random() < odds
        if self._passing:
            self._pass_down(replace(announce, hops=announce.hops + 1), now)
        if announce.probing and now >= self._probe_at:
            self._bursts += 1
            pause = min(1.0, 0.15 * self._bursts)
            if announce.probing is Probing.EAGERLY:
                pause = 0.03 if self._bursts < 6 else 0.3
            self._probe_at = now + pause * max(1.0, announce.relays / 16) * self._random.uniform(0.8, 1.2)
            slot = self._stamp(now)
            self._outbox += self.voice.probe(0, slot)
            if slot and self.rota.channels > 1:
                # The nodes that most need a better relay are tuned to another.
                self._outbox += self.voice.probe(self._random.randrange(1, self.rota.channels), slot)

    def _pass_down(self, body: Announce | PlanPart, now: float) -> None:
        """On channel 0 for nodes that have no plan, and in the relay's next slot for those tuned to it."""
        slot = self._stamp(now)
        self._outbox.append(self.voice.say(body, 0, slot))
        if slot and self.rota.sends:
            for ahead in range(self._sent_to + 1, self._sent_to + LOOK_AHEAD):
                if (duty := self.rota.at(ahead)).sending:
                    self._outbox.append(self.voice.say(body, duty.channel, ahead))
                    break
