"""The life of a transfer at its source."""

from enum import Enum, auto

from mwncast_node.protocol.wire.frames import Phase


class SourceState(Enum):
    JOINING = auto()
    """Waiting for nodes, measuring their links, and making the first plan."""
    SENDING = auto()
    IDLE = auto()
    """The window is closed. The source waits for input, for requests, or for the nodes' verdicts."""
    ENDING = auto()
    ABORTING = auto()
    """In these two, the source only repeats its last announcement."""
    CLOSED = auto()


class SourceTrigger(Enum):
    START = auto()
    WINDOW_OPENED = auto()
    WINDOW_CLOSED = auto()
    FINISH = auto()
    ABORT = auto()
    END_ANNOUNCED = auto()
    """The one way out, on which the result is set."""


S, T = SourceState, SourceTrigger

TRANSITIONS: dict[SourceState, dict[SourceTrigger, SourceState]] = {
    S.JOINING: {T.START: S.IDLE, T.ABORT: S.ABORTING},
    S.IDLE: {T.WINDOW_OPENED: S.SENDING, T.FINISH: S.ENDING, T.ABORT: S.ABORTING},
    S.SENDING: {T.WINDOW_CLOSED: S.IDLE, T.FINISH: S.ENDING, T.ABORT: S.ABORTING},
    S.ENDING: {T.END_ANNOUNCED: S.CLOSED},
    S.ABORTING: {T.END_ANNOUNCED: S.CLOSED},
    S.CLOSED: {},
}

ANNOUNCED_AS = {
    S.JOINING: Phase.GATHERING,
    S.SENDING: Phase.SENDING,
    S.IDLE: Phase.IDLE,
    S.ENDING: Phase.ENDED,
    S.ABORTING: Phase.ABORTED,
}
"""What an announcement says in each state."""
