"""The life of one transfer at a receiver or relay."""

from enum import Enum, auto

from mwncast_node.protocol.wire.frames import State


class SessionState(Enum):
    UNVERIFIED = auto()
    """Waiting for the source's welcome. With a key, that proves the source to be no recording. For a
    stream that has ended, it proves that this host has not had the stream already."""
    RECEIVING = auto()
    FORWARDING = auto()
    """A relay that keeps no copy."""
    DONE = auto()
    """The copy is verified. The node stays to tell the source so and, if it is a relay, to help others."""
    FAILED = auto()
    """The node stays only to tell the source why."""
    CLOSED = auto()


class SessionTrigger(Enum):
    ACCEPT = auto()
    KEEP_NO_COPY = auto()
    COMPLETE = auto()
    FAIL = auto()
    LEAVE = auto()
    """The one way out, which only `Receiver._leave` takes."""


S, T = SessionState, SessionTrigger

TRANSITIONS: dict[SessionState, dict[SessionTrigger, SessionState]] = {
    S.UNVERIFIED: {T.ACCEPT: S.RECEIVING, T.LEAVE: S.CLOSED},
    S.RECEIVING: {T.KEEP_NO_COPY: S.FORWARDING, T.COMPLETE: S.DONE, T.FAIL: S.FAILED, T.LEAVE: S.CLOSED},
    S.FORWARDING: {T.FAIL: S.FAILED, T.LEAVE: S.CLOSED},
    S.DONE: {T.LEAVE: S.CLOSED},
    S.FAILED: {T.LEAVE: S.CLOSED},
    S.CLOSED: {},
}

REPORTED_AS = {
    S.UNVERIFIED: State.RECEIVING,
    S.RECEIVING: State.RECEIVING,
    S.FORWARDING: State.RELAYING,
    S.DONE: State.DONE,
    S.FAILED: State.FAILED,
}
"""What a report says in each state."""
