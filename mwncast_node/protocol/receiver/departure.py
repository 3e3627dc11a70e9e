"""When a session has failed, and when the node may leave it."""

from mwncast_node.protocol import params
from mwncast_node.protocol.receiver.session import Session
from mwncast_node.protocol.receiver.states import SessionState
from mwncast_node.protocol.wire.frames import Phase
from mwncast_node.text import si


def failure(session: Session, timeout: float | None, now: float) -> str | None:
    """Why the session cannot go on, if it cannot. `timeout` is the user's."""
    announce, reassembly, silence = session.announce, session.reassembly, now - session.heard_at
    if session.state not in (SessionState.RECEIVING, SessionState.FORWARDING):
        return None
    if reassembly and session.has_all_bytes:
        return None
    if session.dismissed:
        return "the source left this node behind"
    if announce.phase is Phase.ABORTED:
        return f"the source stopped: {announce.reason}"
    if session.ended:
        if reassembly is None or not (session.drained or silence > params.LINGER_TIME):
            return None
        lacking = sum(stop - start for start, stop in reassembly.missing())
        return f"the transfer ended with {si(lacking, 'B')} of {announce.offer.label} missing"
    if silence > (timeout or params.SILENCE_TIMEOUT):
        return f"the source {announce.source} went silent"
    if timeout and reassembly and now - session.progress_at > timeout:
        return f"no progress for {timeout:g} s"
    return None


def may_leave(session: Session, stopping: bool, now: float) -> bool:
    """Whether nobody needs this node any longer. `stopping` says that its user wants it gone."""
    one_way, source_gone = not session.announce.report_ms, now - session.heard_at > params.LINGER_TIME
    match session.state:
        case SessionState.UNVERIFIED:
            return session.ended or source_gone or stopping
        case SessionState.FAILED:
            told = session.confirmed or session.dismissed or session.ended or one_way
            patience = min(params.LINGER_TIME, params.FAILURE_REPORT_TIME + session.announce.report_ms / 1000)
            return told or source_gone or now - session.settled_at > patience
        case SessionState.FORWARDING:
            return session.ended or stopping
        case SessionState.DONE:
            told = session.confirmed or one_way
            return session.ended or stopping or source_gone or (told and not session.can_relay)
    return False
