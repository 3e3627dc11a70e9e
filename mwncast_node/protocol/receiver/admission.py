"""Which offers a node takes, and what becomes of the transfers that it is in already.

A source with feedback goes on offering, so a busy node lets it wait. A one-way source offers once. A node
that stays for transfer after transfer therefore takes those at once, beside whatever else it has in hand.
"""

from collections.abc import Sequence

from mwncast_node.protocol import params
from mwncast_node.protocol.receiver.session import Session
from mwncast_node.protocol.receiver.states import SessionState
from mwncast_node.protocol.wire.frames import Announce, Kind, Offer, Phase

MAX_SESSIONS = 64


def same_content(one: Offer, other: Offer) -> bool:
    return one.kind is other.kind is Kind.FILES and one.identity == other.identity


def worth_joining(announce: Announce) -> bool:
    if announce.phase >= Phase.ENDED:
        return False
    # All that is left of such a stream is its tail, and nobody could tell this host that it had the rest.
    return bool(announce.report_ms) or not announce.extent.ended or announce.phase is Phase.GATHERING


def may_join(sessions: Sequence[Session], announce: Announce, keep: bool, now: float) -> bool:
    return len(sessions) < MAX_SESSIONS and all(_makes_way(each, announce, keep, now) for each in sessions)


def _makes_way(session: Session, announce: Announce, keep: bool, now: float) -> bool:
    offer, silence = announce.offer, now - session.heard_at
    if session.state is SessionState.UNVERIFIED:
        return now - session.joined_at > params.SOURCE_RESTART_SILENCE or (keep and not announce.report_ms)
    if same_content(session.announce.offer, offer):
        # Both would use the same files on disk, so the one must end before the other begins.
        if session.state is SessionState.RECEIVING and session.has_all_bytes:
            return False
        if session.state is SessionState.FAILED:
            return keep
        return silence > params.SOURCE_RESTART_SILENCE or (keep and not announce.report_ms)
    if not keep:
        return _unused(session) and silence > params.SOURCE_RESTART_SILENCE
    once_only = not announce.report_ms and not offer.max_delay_ms
    return once_only or not session.needs_data or abandoned(session, now)


def abandoned(session: Session, now: float) -> bool:
    """Whether its source has been silent for too long to wait for, given that another transfer is on."""
    patience = params.SOURCE_RESTART_SILENCE if _unused(session) else params.ABANDON_SILENCE
    return now - session.heard_at > patience


def never_started(session: Session) -> bool:
    """Whether its source was still waiting for nodes or input when last heard, and so knows it is unsent."""
    return bool(session.announce.report_ms) and not session.announce.slot and _unused(session)


def _unused(session: Session) -> bool:
    running = session.state in (SessionState.RECEIVING, SessionState.FORWARDING)
    return running and not session.pipeline.symbols and (session.needs_data or session.reassembly is None)
