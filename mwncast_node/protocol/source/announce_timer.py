"""When the source next announces, and when it asks relays to volunteer. `announce_interval` has the rules."""

from mwncast_node.protocol import params
from mwncast_node.protocol.source import announce_interval
from mwncast_node.protocol.source.announcer import Announcer
from mwncast_node.protocol.source.send_rate import SendRate
from mwncast_node.protocol.source.sender import Sender
from mwncast_node.protocol.source.states import SourceState


class AnnounceTimer:
    def __init__(self, announcer: Announcer, sender: Sender, rate: SendRate, now: float) -> None:
        self.news_at = now
        """When a node last joined or changed its state."""
        self._announcer = announcer
        self._sender = sender
        self._rate = rate
        self._volunteered_at = -params.NEVER

    def on_news(self, now: float) -> None:
        self.news_at = now

    def age(self, now: float) -> float:
        """Seconds since there was news, or data."""
        return now - max(self._sender.sent_at, self.news_at)

    def control_rate(self, now: float) -> float:
        """What control frames take their shares of. A source long left alone allows for the worst."""
        rate = self._rate
        unknown = rate.automatic and not (rate.probed or rate.started)
        return announce_interval.SLOW_RADIO if unknown and self.age(now) > params.JOIN_LULL else rate.carried

    def due(self, state: SourceState, senders: int, released: bool, now: float) -> float:
        """`senders` pass each announcement on. `released` says that some node is of the first release."""
        rate = self.control_rate(now)
        routine = announce_interval.routine(state, rate, self._rate.slot_rate, senders, self.age(now))
        if released and state is not SourceState.SENDING:
            # Such a node does not ask when it hears nothing, so it must not have to.
            routine = min(routine, params.QUIET_ANNOUNCE_INTERVALS[0])
        return self._announcer.due(routine, announce_interval.urgent(rate, senders))

    def volunteers(self, seeking: bool, now: float) -> int:
        """How many relays should pass on the announcement that is about to go."""
        interval = announce_interval.volunteering(
            self.control_rate(now), now - self.news_at if seeking else None
        )
        if now - self._volunteered_at < interval:
            return 0
        self._volunteered_at = now
        return announce_interval.VOLUNTEERS
