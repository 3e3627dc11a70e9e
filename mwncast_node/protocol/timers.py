"""The protocol's timers, by name. Their durations are in `params`."""

from enum import IntEnum, auto

from mwncast_node.protocol.params import NEVER


class Timer(IntEnum):
    # At the source.
    ANNOUNCE = auto()
    """Send the next announcement."""
    JOIN_CHECK = auto()
    """See whether the transfer may start."""
    REVIEW = auto()
    """Look for overdue reports, replan, and see whether the transfer is over."""
    SEND = auto()
    """The pacer allows the next batch of symbols, and there is something to send. A relay has one too."""

    # At a receiver or relay.
    CHECK = auto()
    """Look for timeouts, and give advice."""
    REPORT = auto()
    """Send the next report."""
    EXPIRY = auto()
    """Give up packets that no sender will cover again."""
    PLAYOUT = auto()
    """Skip a hole in a live stream."""
    RELAY_CLOCK = auto()
    """The source is silent, so send in the relay's slots by its own clock."""
    RETRY = auto()
    """Send a report over its next hop, for the first time or again."""
    BURST_END = auto()
    """The rest of a burst of probes is lost."""
    RELAY_PROBE = auto()
    """Send this relay's burst of a round of probes."""
    JITTER = auto()
    """Release the frames that the jitter buffer holds."""
    END_REPEAT = auto()
    """Pass the announcement of the end on once more."""

    # Hold-offs. These wake nobody: they only say when something may be done again.
    CALL = auto()
    LINK_SWEEP = auto()
    GAP_WARNING = auto()
    DROP_WARNING = auto()


HOLD_OFFS = frozenset({Timer.CALL, Timer.LINK_SWEEP, Timer.GAP_WARNING, Timer.DROP_WARNING})


class TimerTable:
    """When each timer is due. A timer that is not set never expires, and a hold-off that is not set has."""

    def __init__(self) -> None:
        self._waking: dict[Timer, float] = {}
        self._hold_offs: dict[Timer, float] = {}

    def __getitem__(self, timer: Timer) -> float:
        if timer in HOLD_OFFS:
            return self._hold_offs.get(timer, -NEVER)
        return self._waking.get(timer, NEVER)

    def set(self, timer: Timer, when: float) -> None:
        (self._hold_offs if timer in HOLD_OFFS else self._waking)[timer] = when

    def set_no_later(self, timer: Timer, when: float) -> None:
        self.set(timer, min(self[timer], when))

    def stop(self, *timers: Timer) -> None:
        for timer in timers:
            self._waking.pop(timer, None)

    def expired(self, timer: Timer, now: float) -> bool:
        return now >= self[timer]

    def next_expiry(self) -> float:
        return min(self._waking.values(), default=NEVER)
