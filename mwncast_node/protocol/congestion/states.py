"""The rate controller's states."""

from enum import Enum, auto


class RateState(Enum):
    STARTUP = auto()
    """No limit is known, and the rate doubles each round."""
    CRUISE = auto()
    """At the capacity that was found."""
    PROBE = auto()
    """Above it, by steps that grow, to see whether there is more."""
    DRAIN = auto()
    """Below it, until a queue has shrunk."""
    CONFIRM = auto()
    """A link delivered less than its baseline. Still above what that suggests, see how much it delivers."""
    BASELINE = auto()
    """Below what it delivered, where the path cannot be full, see what the link loses by itself."""
    FIXED = auto()
    """At the user's `--rate`. Only the circuit breaker leaves this state."""
    SILENT = auto()
    """The circuit breaker has tripped for want of reports, and the rate halves again and again."""


class RateTrigger(Enum):
    QUEUE = auto()
    DRAINED = auto()
    RESTED = auto()
    OUTGROWN = auto()
    """The rate is far above the known capacity, and nothing objects."""
    SHORTFALL = auto()
    CONFIRMED = auto()
    FULL = auto()
    """The loss was congestion."""
    NOT_FULL = auto()
    """It was a burst, or the link got worse."""
    NOT_FULL_AT_FIXED_RATE = auto()
    SILENCE = auto()
    REPORT = auto()


S, T = RateState, RateTrigger
_WATCHING = {T.QUEUE: S.DRAIN, T.SHORTFALL: S.CONFIRM, T.SILENCE: S.SILENT}
_MEASURING = {
    T.CONFIRMED: S.BASELINE,
    T.FULL: S.CRUISE,
    T.NOT_FULL: S.PROBE,
    T.NOT_FULL_AT_FIXED_RATE: S.FIXED,
    T.QUEUE: S.DRAIN,
}

TRANSITIONS: dict[RateState, dict[RateTrigger, RateState]] = {
    S.STARTUP: _WATCHING,
    S.CRUISE: _WATCHING | {T.RESTED: S.PROBE},
    S.PROBE: _WATCHING | {T.OUTGROWN: S.STARTUP},
    S.DRAIN: _WATCHING | {T.DRAINED: S.CRUISE},
    S.CONFIRM: _MEASURING,
    S.BASELINE: _MEASURING,
    S.FIXED: {T.SHORTFALL: S.CONFIRM},
    S.SILENT: {T.REPORT: S.STARTUP},
}
