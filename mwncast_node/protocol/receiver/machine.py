"""Receivers and relays: wait for a source, take part in its transfer, and decide when that is over."""

from collections import deque
from collections.abc import Sequence
from random import Random

from mwncast_node.coding import BACKEND
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol.machine import NEVER, SILENCE, Arrival, ControlFrameBuilder, Event, Machine
from mwncast_node.protocol.receiver.forwarding import RelaySession
from mwncast_node.protocol.receiver.reassembly import (
    FileReassembly,
    LiveReassembly,
    PipeReassembly,
    Reassembly,
)
from mwncast_node.protocol.receiver.session import Session
from mwncast_node.protocol.results import LinkCount, Progress, ReceiveResult
from mwncast_node.protocol.storage import Kind, OpenStore, StreamSink
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL, Announce, ControlFrame, Frame, Phase, State
from mwncast_node.protocol.wire.symbols import Heard, SymbolBatch
from mwncast_node.text import si

LINGER = 2.0
"""Seconds of the source's silence that a finished node waits out, in case it was not heard."""
FAREWELL = 0.3
"""Seconds, beyond one interval between reports, for which a failed node tries to tell the source."""
GAP_WARNINGS = 2.0
ADVICE_AFTER = 5.0
SUCCESSION = 0.7
"""Seconds of silence after which a node moves to a restarted source."""
CHECK = 0.1


class Receiver(Machine):
    """Files go to `store` and streams to `outlet`. A relay with neither keeps no copy."""

    def __init__(
        self,
        name: str,
        *,
        store: OpenStore | None = None,
        outlet: StreamSink | None = None,
        relay: bool = False,
        keep: bool = False,
        ids: Random,
        now: float,
        seed: int = 0,
        keyed: bool = False,
        timeout: float | None = None,
        trace: bool = False,
    ) -> None:
        super().__init__(name)
        self._store = store
        self._outlet = outlet
        self._kind = RelaySession if relay else Session
        self._keep = keep
        self._ids = ids
        self._seed = seed
        self._keyed = keyed
        self._timeout = timeout
        self._trace = trace
        self.session: Session | None = None
        self.outcomes: deque[ReceiveResult] = deque(maxlen=1)
        """The result of the latest transfer."""
        self._transfers = 0
        self._over: deque[int] = deque(maxlen=1024)
        self._waiting_since = self._check_at = self._gap_warning_at = now
        self._advised: set[str] = set()
        self._stopping: str | None = None
        self._told = State.RECEIVING
        self._gaps = 0

    def channels(self) -> Sequence[int]:
        session = self.session
        if session is None:
            return (0,)
        # A relay listens to the source alone, and to the reports that it may have to pass on.
        relaying = session.can_relay and session.rota.sends
        wanted = tuple(range(1 if relaying else session.rota.channels))
        return (*wanted, REPORT_CHANNEL) if session.can_relay else wanted

    def tuned(self, slot: int) -> int | None:
        return self.session.tuned(slot) if self.session else 0

    def receive(self, frames: Sequence[Heard], now: float, arrival: Arrival) -> None:
        transfer = self.transfer if self.session else None
        ours = [frame for frame in frames if frame.transfer == transfer]
        if ours and self.session:
            self.session.receive(ours, now, arrival)
        if len(ours) == len(frames):
            return
        others = [frame for frame in frames if frame.transfer != transfer]
        for at, frame in enumerate(others):
            body = frame.body if isinstance(frame, ControlFrame) else None
            if isinstance(body, Announce) and self._wants(frame.transfer, body, now):
                self._join(frame.transfer, body, now)
                self.receive(others[at:], now, Arrival())
                return
            self.drops["foreign"] += len(frame) if isinstance(frame, SymbolBatch) else 1

    def poll(self, now: float, blocked: bool = False) -> list[Frame]:
        session = self.session
        frames = session.poll(now) if session else []
        if session:
            self._narrate(session)
            if self._over_for(session, now):
                self._leave(session, now)
        if now >= self._check_at:
            self._check_at = now + CHECK
            self._advise(now)
        if self.session is None and self.result is None:
            if self._timeout and now - self._waiting_since > self._timeout:
                self._stopping = f"no source was heard for {self._timeout:g} s{self._hint()}"
            if self._stopping:
                self.result = self._idle_result(self._stopping)
        return frames

    def deadline(self) -> float:
        return min(self._check_at, self.session.deadline() if self.session else NEVER)

    def stop(self, reason: str, now: float) -> None:
        self._stopping = reason
        if self.session:
            self.session.fail(TransferError(reason), now)

    def close(self) -> None:
        """Let go of the current transfer's store."""
        if self.session and self.session.intake.assembly:
            self.session.intake.assembly.close()

    def progress(self) -> Progress:
        session = self.session
        if session is None:
            return Progress("finished" if self.result else "waiting")
        announce, assembly = session.announce, session.intake.assembly
        return Progress(
            "waiting" if announce.phase is Phase.GATHERING else "transferring",
            announce.offer.label,
            assembly.held if assembly else 0,
            announce.offer.size if announce.offer.kind is Kind.FILES and assembly else None,
            session.intake.slot,
            session.intake.counts[1],
            announce.speed_ppm / 1e6,
            links=_links(session),
        )

    def _wants(self, transfer: int, announce: Announce, now: float) -> bool:
        if transfer in self._over or announce.phase >= Phase.ENDED or self._stopping or self.result:
            return False
        session = self.session
        if session is None:
            return True
        if not session.trusted:
            return now - session.joined_at > SUCCESSION
        offer, silence = session.announce.offer, now - session.heard_at
        restarted = offer.kind is Kind.FILES and offer.identity == announce.offer.identity
        unused = session.started_at is None and session.state is not State.DONE
        return silence > SUCCESSION and (restarted or unused or (self._keep and silence > LINGER))

    def _join(self, transfer: int, announce: Announce, now: float) -> None:
        self.close()
        self.transfer, self._told, self._gaps = transfer, State.RECEIVING, 0
        voice = ControlFrameBuilder(transfer, self._ids.randrange(1, 1 << 32), self.name)
        # Two nodes that share a name and a seed must not share their timing.
        random = Random(f"{self._seed} {voice.node}")
        self.session = self._kind(
            voice,
            announce,
            self._assemble,
            keyed=self._keyed,
            trace=self._trace,
            random=random,
            drops=self.drops,
            now=now,
        )
        offer = announce.offer
        size = f" ({si(offer.payload, 'B')})" if offer.kind is Kind.FILES else ""
        self.events.append(Event("joined", f"{announce.source} offers {offer.label}{size}"))
        if self.session.resumed:
            self.events.append(Event("resumed", f"{si(self.session.resumed, 'B')} of it is here already"))

    def _assemble(self, announce: Announce) -> Reassembly | None:
        offer = announce.offer
        if self._store is None and self._outlet is None:
            return None
        if offer.kind is Kind.FILES:
            if self._store is None:
                raise InputError("the source sends files, so --out must be a folder")
            return FileReassembly(offer, self._store(offer))
        if self._outlet is None:
            raise InputError("the source sends a stream, so --out must be - or udp://HOST:PORT")
        if offer.max_delay_ms:
            return LiveReassembly(offer, self._outlet, announce.head, announce.extent.sent)
        return PipeReassembly(self._outlet, repairable=bool(announce.report_ms))

    def _over_for(self, session: Session, now: float) -> bool:
        announce, silence = session.announce, now - session.heard_at
        if not session.trusted:
            if (
                session.ended
                or silence > LINGER
                or self._stopping
                or (self._timeout and now - self._waiting_since > self._timeout)
            ):
                self.session = None
            return False
        if session.state in (State.RECEIVING, State.RELAYING) and (trouble := self._trouble(session, now)):
            session.fail(TransferError(trouble), now)
        if session.state is State.RECEIVING:
            return False
        if session.state is State.FAILED:
            told = session.confirmed or session.dismissed or session.ended or not announce.report_ms
            farewell = min(LINGER, FAREWELL + announce.report_ms / 1000)
            return told or silence > LINGER or now - session.settled_at > farewell
        if session.ended or self._stopping or (session.state is State.DONE and silence > LINGER):
            return True
        return not session.can_relay and (session.confirmed or not announce.report_ms)

    def _trouble(self, session: Session, now: float) -> str | None:
        announce, assembly = session.announce, session.intake.assembly
        if assembly and session.complete:
            return None
        if session.dismissed:
            return "the source left this node behind"
        if announce.phase is Phase.ABORTED:
            return f"the source stopped: {announce.reason}"
        if session.ended:
            if assembly is None or not (session.drained or now - session.heard_at > LINGER):
                return None
            lacking = sum(stop - start for start, stop in assembly.missing())
            return f"the transfer ended with {si(lacking, 'B')} of {announce.offer.label} missing"
        if now - session.heard_at > (self._timeout or SILENCE):
            return f"the source {announce.source} went silent"
        if self._timeout and assembly and now - session.progress_at > self._timeout:
            return f"no progress for {self._timeout:g} s"
        return None

    def _leave(self, session: Session, now: float) -> None:
        assembly, offer = session.intake.assembly, session.announce.offer
        self.close()
        # After mere silence the same transfer may be heard again, and is worth rejoining.
        if now - session.heard_at <= LINGER or session.state is State.DONE:
            self._over.append(self.transfer)
        self._transfers += 1
        decoded, lost = session.intake.counts
        held = assembly.held if assembly else 0
        result = ReceiveResult(
            ok=session.state is not State.FAILED,
            name=self.name,
            error=str(session.error) if session.error else None,
            bytes=min(held, offer.payload) if offer.kind is Kind.FILES else held,
            seconds=max(0.0, min(now, session.settled_at) - (session.started_at or now)),
            backend=BACKEND,
            dropped=dict(self.drops),
            links=_links(session),
            slots=(session.last_slot or session.intake.slot) - session.first_slot + bool(session.first_slot),
            decoded=decoded,
            lost=lost,
            skipped=assembly.skipped if assembly else 0,
            gaps=assembly.gaps if assembly else 0,
            overruns=session.meter.overruns,
            relayed=session.relayed,
            resumed=session.resumed,
            transfers=self._transfers,
            refused=session.refused,
            trace=session.intake.trace.summary() if session.intake.trace else None,
        )
        self.outcomes.append(result)
        self.session, self._waiting_since = None, now
        if not self._keep or self._stopping:
            self.result = result
        elif result.error:
            self.events.append(Event("failed", f"{result.error}; waiting for the next transfer", "warning"))

    def _idle_result(self, reason: str) -> ReceiveResult:
        """Stopping a node that stays for transfer after transfer is no failure, unless none ever came."""
        if self.outcomes:
            return self.outcomes[-1]
        stopped = self._keep and not reason.startswith("no source")
        return ReceiveResult(
            ok=stopped, name=self.name, error=None if stopped else reason, backend=BACKEND,
            dropped=dict(self.drops), transfers=0,
        )  # fmt: skip

    def _narrate(self, session: Session) -> None:
        assembly = session.intake.assembly
        if session.state is State.DONE and self._told is not State.DONE:
            self._told = State.DONE
            self.events.append(Event("received", f"received {session.announce.offer.label}"))
        if assembly and assembly.gaps > self._gaps and session.now >= self._gap_warning_at:
            self._gaps, self._gap_warning_at = assembly.gaps, session.now + GAP_WARNINGS
            message = (
                f"gap in the stream: {si(assembly.skipped, 'B')} skipped in {assembly.gaps} gap(s) so far"
            )
            self.events.append(Event("gap", message, "warning", {"skipped": assembly.skipped}))

    def _hint(self) -> str:
        hints = (hint for reason, hint in _HINTS.items() if self.drops[reason])
        return ": " + next(hints, "check that it runs, with the same --interface, --group and --port")

    def _advise(self, now: float) -> None:
        for reason, hint in _HINTS.items():
            if self.drops[reason] and reason not in self._advised:
                self._advised.add(reason)
                self.events.append(Event(reason, hint, "warning"))
        lonely = not self._transfers and self.session is None and now - self._waiting_since > ADVICE_AFTER
        if lonely and "silence" not in self._advised:
            self._advised.add("silence")
            advice = f"no source heard yet{self._hint()}. `mwncast doctor` tests this host"
            self.events.append(Event("silence", advice, "warning"))


_HINTS = {
    "wrong_key": "there is keyed traffic that this node's key does not open",
    "keyed": "there is keyed traffic, and this node has no --key-file",
    "unkeyed": "there is traffic without a key, which a node with --key-file ignores",
    "other_version": "there is traffic from a newer version of mwncast",
}


def _links(session: Session) -> dict[str, LinkCount]:
    return {
        name: LinkCount(heard, min(1.0, heard / tried))
        for name, (heard, tried) in session.meter.by_name().items()
        if tried
    }
