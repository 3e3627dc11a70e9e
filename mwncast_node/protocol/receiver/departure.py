"""When a session has failed, and when the node may leave it.

A node that has finished is still needed: the source wants its verdict, and other nodes may depend on a
relay. So it bears as long a silence as one that is still receiving.
"""

from mwncast_node.protocol import params
from mwncast_node.protocol.receiver.session import Session
from mwncast_node.protocol.receiver.states import SessionState
from mwncast_node.protocol.timeouts import timeouts_for
from mwncast_node.protocol.wire.frames import Phase
from mwncast_node.text import si


def failure(session: Session, timeout: float | None, now: float) -> str | None:
    """Why the session cannot go on, if it cannot. `timeout` is the user's."""
    announce, reassembly, silence = session.announce, session.reassembly, now - session.heard_at
    timeouts = timeouts_for(announce)
    if session.state not in (SessionState.RECEIVING, SessionState.FORWARDING):
        return None
    if reassembly and session.has_all_bytes:
        return None
    if session.dismissed:
        return "the source left this node behind"
    if announce.phase is Phase.ABORTED:
        return f"the source stopped: {announce.reason}"
    if session.ended:
        if reassembly is None or not (session.drained or silence > timeouts.abandon):
            return None
        lacking = reassembly.outstanding
        return f"the transfer ended with {si(lacking, 'B')} of {announce.offer.label} missing"
    if silence > (timeout or timeouts.silence):
        return f"the source {announce.source} went silent"
    if timeout and reassembly and now - session.progress_at > timeout:
        return f"no progress for {timeout:g} s"
    return None


def may_leave(session: Session, timeout: float | None, stopped_at: float | None, now: float) -> bool:
    """Whether nobody needs this node any longer. `stopped_at` is when its user asked it to stop."""
    one_way, silence = not session.announce.report_ms, now - session.heard_at
    timeouts = timeouts_for(session.announce)
    patience = timeout or timeouts.silence
    if session.state is SessionState.UNVERIFIED:
        gone = session.ended or silence > timeouts.abandon
        return gone or session.already_served or stopped_at is not None
    if session.state is SessionState.RECEIVING:
        return False
    if session.ended:
        return not session.repeating_end or stopped_at is not None
    told = one_way or session.confirmed or session.dismissed
    if stopped_at is not None:
        brief = min(params.ABANDON_SILENCE, params.STOP_REPORT_TIME + session.announce.report_ms / 1000)
        return told or now - stopped_at > brief
    if session.state is SessionState.FAILED:
        return told or silence > patience or now - session.settled_at > patience
    if session.state is SessionState.DONE and not told and now - session.settled_at < params.ABANDON_SILENCE:
        # A slow disk may have outlasted the source. One that was restarted meanwhile waits for this node.
        return False
    return silence > patience or (told and not session.can_relay)
