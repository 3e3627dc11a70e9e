"""What a user should hear about a session while it runs, and what its own evidence says is wrong."""

from mwncast_node.protocol import params
from mwncast_node.protocol.receiver.session import Session
from mwncast_node.protocol.results import Event
from mwncast_node.protocol.timeouts import timeouts_for
from mwncast_node.protocol.timers import Timer, TimerTable
from mwncast_node.text import si


def diagnose(session: Session) -> tuple[str, str] | None:
    """The kind of warning and its text, if something is keeping this node from being served."""
    announce = session.announce
    patience = timeouts_for(announce).unanswered + announce.report_ms / 1000
    answered = session.welcomed or session.confirmed or session.dismissed
    if announce.report_ms and not answered and session.heard_at - session.joined_at > patience:
        return "unanswered", (
            f"this node hears {announce.source}, but its reports are not answered. Give this node a --ttl as "
            "high as the source's, and let its multicast through any firewall before the source"
        )
    if not announce.report_ms and (sent := session.datagram_limit.exceeded_by(announce)):
        limit = session.datagram_limit
        where = "they seem not to fit the path" if limit.narrow_path else f"this node takes only {limit.size}"
        return (
            "mtu",
            f"the source's datagrams are of {sent} bytes, and {where}: give the source a lower --mtu",
        )
    return None


class SessionNotices:
    """Logs each thing once, or for gaps now and then."""

    def __init__(self, session: Session, events: list[Event]) -> None:
        self._session = session
        self._events = events
        self._timers = TimerTable()
        self._given: set[str] = set()
        self._gaps = 0

    def review(self, now: float) -> None:
        reassembly = self._session.reassembly
        if found := diagnose(self._session):
            self._once(Event(*found, "warning"))
        if reassembly is None:
            return
        if reassembly.resumed:
            self._once(Event("resumed", f"{si(reassembly.resumed, 'B')} of it is here already"))
        if reassembly.gaps > self._gaps and self._timers.expired(Timer.GAP_WARNING, now):
            self._gaps = reassembly.gaps
            self._timers.set(Timer.GAP_WARNING, now + params.GAP_WARNING_INTERVAL)
            message = (
                f"gap in the stream: {si(reassembly.skipped, 'B')} skipped in {self._gaps} gap(s) so far"
            )
            self._events.append(Event("gap", message, "warning", {"skipped": reassembly.skipped}))

    def _once(self, event: Event) -> None:
        if event.kind not in self._given:
            self._given.add(event.kind)
            self._events.append(event)
