"""Receivers and relays: wait for a source, take part in its transfer, and report how that ended."""

from collections import deque
from collections.abc import Sequence
from random import Random
from typing import TYPE_CHECKING

from mwncast_node.coding import BACKEND
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol import params
from mwncast_node.protocol.advice import Advisor
from mwncast_node.protocol.machine import Machine
from mwncast_node.protocol.receiver.departure import failure, may_leave
from mwncast_node.protocol.receiver.reassembly import (
    FileReassembly,
    LiveReassembly,
    PipeReassembly,
    Reassembly,
)
from mwncast_node.protocol.receiver.session import Session
from mwncast_node.protocol.receiver.states import SessionState
from mwncast_node.protocol.receiver.summary import progress_of, result_of
from mwncast_node.protocol.results import Event, Progress, ReceiveResult
from mwncast_node.protocol.storage import OpenStore, StreamSink
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.datagrams import Transmit
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL, Announce, ControlFrame, Kind, Phase
from mwncast_node.text import si

if TYPE_CHECKING:
    from mwncast_node.protocol.wire.protection import PacketProtection

REMEMBERED_TRANSFERS = 1024
"""How many finished transfers a node knows not to join again."""


class Receiver(Machine):
    """Files go to `store` and streams to `sink`. A relay with neither keeps no copy.

    `ids` draws the node's id, which must differ between runs; `seed` drives all that may repeat.
    """

    def __init__(
        self,
        name: str,
        *,
        store: OpenStore | None = None,
        sink: StreamSink | None = None,
        relay: bool = False,
        keep: bool = False,
        ids: Random,
        now: float,
        seed: int = 0,
        protection: "PacketProtection | None" = None,
        headers: int = 28,
        timeout: float | None = None,
        trace: bool = False,
    ) -> None:
        super().__init__(name, protection, headers)
        self.session: Session | None = None
        self.outcomes: deque[ReceiveResult] = deque(maxlen=1)
        """The result of the latest transfer."""
        self._store = store
        self._sink = sink
        self._relay = relay
        self._keep = keep
        self._ids = ids
        self._seed = seed
        self._timeout = timeout
        self._trace = trace
        self._advisor = Advisor(self.drops, self.events)
        self._timers = TimerTable()
        self._timers.set(Timer.CHECK, now)
        self._transfers = 0
        self._finished: deque[int] = deque(maxlen=REMEMBERED_TRANSFERS)
        self._waiting_since = now
        self._stop_reason: str | None = None
        self._logged_done = False
        self._logged_gaps = 0

    def channels(self) -> Sequence[int]:
        session = self.session
        if session is None:
            return (0,)
        # A relay in use listens to the source alone, and any relay to the reports that it may pass on.
        relaying = session.can_relay and session.schedule.sends
        wanted = tuple(range(1 if relaying else session.schedule.channels))
        return (*wanted, REPORT_CHANNEL) if session.can_relay else wanted

    def tuned(self, slot: int) -> int | None:
        return self.session.tuned(slot) if self.session else 0

    def on_control(self, frame: ControlFrame, now: float) -> None:
        if self.session and frame.transfer == self.session.builder.transfer:
            self.session.on_control(frame, now)
        elif isinstance(frame.body, Announce) and self._wants(frame.transfer, frame.body, now):
            self._join(frame.transfer, frame.body, now).on_control(frame, now)
        else:
            self.drops["foreign"] += 1

    def poll(self, now: float, blocked: bool = False) -> list[Transmit]:
        if session := self.session:
            session.poll(now)
            self._log_news(session, now)
            if reason := failure(session, self._timeout, now):
                session.fail(TransferError(reason), now)
            gave_up = session.state is SessionState.UNVERIFIED and self._waited_too_long(now)
            if gave_up or may_leave(session, self._stop_reason is not None, now):
                self._leave(session, now)
        if self._timers.expired(Timer.CHECK, now):
            self._timers.set(Timer.CHECK, now + params.CHECK_INTERVAL)
            self._advise(now)
        if self.session is None and self.result is None:
            if self._waited_too_long(now):
                self.result = self._idle_result(
                    f"no source was heard for {self._timeout:g} s: {self._cause()}"
                )
            elif self._stop_reason:
                # Being stopped is how a node that stays for transfer after transfer is meant to end.
                self.result = self._idle_result(None if self._keep else self._stop_reason)
        return self.tx.emit(0, now)

    def deadline(self) -> float:
        return min(self._timers.next_expiry(), self.session.deadline() if self.session else params.NEVER)

    def stop(self, reason: str, now: float) -> None:
        self._stop_reason = reason
        if self.session:
            self.session.fail(TransferError(reason), now)

    def close(self) -> None:
        """Let go of the current transfer's store, when the node is ended from outside."""
        if self.session and self.session.reassembly:
            self.session.reassembly.close()

    def progress(self) -> Progress:
        if self.session is None:
            return Progress("finished" if self.result else "waiting")
        return progress_of(self.session)

    def _waited_too_long(self, now: float) -> bool:
        return self._timeout is not None and now - self._waiting_since > self._timeout

    def _wants(self, transfer: int, announce: Announce, now: float) -> bool:
        if transfer in self._finished or announce.phase >= Phase.ENDED or self._stop_reason or self.result:
            return False
        session = self.session
        if session is None:
            return True
        if session.state is SessionState.UNVERIFIED:
            return now - session.joined_at > params.SOURCE_RESTART_SILENCE
        offer, silence = session.announce.offer, now - session.heard_at
        restarted = offer.kind is Kind.FILES and offer.identity == announce.offer.identity
        unused = session.pipeline.started_at is None and session.state is not SessionState.DONE
        abandoned = self._keep and silence > params.LINGER_TIME
        return silence > params.SOURCE_RESTART_SILENCE and (restarted or unused or abandoned)

    def _join(self, transfer: int, announce: Announce, now: float) -> Session:
        if self.session:
            self._leave(self.session, now, superseded=True)
        builder = ControlFrameBuilder(transfer, self._ids.randrange(1, 1 << 32), self.name)
        self._logged_done, self._logged_gaps = False, 0
        self.session = session = Session(
            builder,
            announce,
            self._open_reassembly,
            self.tx,
            relay=self._relay,
            keyed=self.rx.protection is not None,
            trace=self._trace,
            # Two nodes that share a name and a seed must not share their timing.
            random=Random(f"{self._seed} {builder.node}"),
            drops=self.drops,
            now=now,
        )
        self.rx.attach(transfer, session.pipeline)
        offer = announce.offer
        size = f" ({si(offer.payload, 'B')})" if offer.kind is Kind.FILES else ""
        self.events.append(Event("joined", f"{announce.source} offers {offer.label}{size}"))
        if session.reassembly and session.reassembly.resumed:
            self.events.append(
                Event("resumed", f"{si(session.reassembly.resumed, 'B')} of it is here already")
            )
        return session

    def _open_reassembly(self, announce: Announce) -> Reassembly | None:
        offer = announce.offer
        if self._store is None and self._sink is None:
            return None
        if offer.kind is Kind.FILES:
            if self._store is None:
                raise InputError("the source sends files, so --out must be a folder")
            return FileReassembly(offer, self._store(offer))
        if self._sink is None:
            raise InputError("the source sends a stream, so --out must be - or udp://HOST:PORT")
        if offer.max_delay_ms:
            return LiveReassembly(offer, self._sink, announce.head, announce.extent.sent)
        return PipeReassembly(self._sink, repairable=bool(announce.report_ms))

    def _leave(self, session: Session, now: float, superseded: bool = False) -> None:
        """The one way out of a session."""
        state, transfer = session.state, session.builder.transfer
        session.leave()
        self.rx.detach(transfer)
        self.session = None
        if superseded or state is SessionState.UNVERIFIED:
            return
        # After mere silence the same transfer may be heard again, and is worth rejoining.
        if now - session.heard_at <= params.LINGER_TIME or state is SessionState.DONE:
            self._finished.append(transfer)
        self._transfers += 1
        self._waiting_since = now
        result = result_of(session, self._transfers, self.drops, now)
        self.outcomes.append(result)
        if not self._keep or self._stop_reason:
            self.result = result
        elif result.error:
            self.events.append(Event("failed", f"{result.error}; waiting for the next transfer", "warning"))

    def _idle_result(self, error: str | None) -> ReceiveResult:
        """The result of a node that ends between transfers. `error` counts only if it never had one."""
        if self.outcomes:
            return self.outcomes[-1]
        return ReceiveResult(
            ok=error is None,
            name=self.name,
            error=error,
            backend=BACKEND,
            dropped=dict(self.drops),
            transfers=0,
        )

    def _log_news(self, session: Session, now: float) -> None:
        if session.state is SessionState.DONE and not self._logged_done:
            self._logged_done = True
            self.events.append(Event("received", f"received {session.announce.offer.label}"))
        stream = session.reassembly
        if stream and stream.gaps > self._logged_gaps and self._timers.expired(Timer.GAP_WARNING, now):
            self._logged_gaps = stream.gaps
            self._timers.set(Timer.GAP_WARNING, now + params.GAP_WARNING_INTERVAL)
            message = f"gap in the stream: {si(stream.skipped, 'B')} skipped in {stream.gaps} gap(s) so far"
            self.events.append(Event("gap", message, "warning", {"skipped": stream.skipped}))

    def _cause(self) -> str:
        return self._advisor.likeliest_cause(
            "check that it runs, with the same --interface, --group and --port"
        )

    def _advise(self, now: float) -> None:
        self._advisor.warn_of_drops()
        if not self._transfers and self.session is None and now - self._waiting_since > params.ADVICE_DELAY:
            advice = f"no source heard yet: {self._cause()}. `mwncast doctor` tests this host"
            self._advisor.warn_once("silence", advice)
