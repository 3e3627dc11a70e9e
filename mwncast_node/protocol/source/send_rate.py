"""The source's rate: a pacer, set by `--rate` or by the rate controller, and what limits it."""

from mwncast_node.protocol.congestion.controller import START, RateController, SendLimits
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.pacer import LAZY_TICK, TICK, Pacer, SendLog
from mwncast_node.protocol.congestion.signals import DISK_BUSY
from mwncast_node.protocol.params import FIXED_RATE_CHECK_INTERVAL
from mwncast_node.protocol.results import Cause, Limit
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import Member

ONE_WAY_RATE = 10e6
LIVE_START = 40e6
"""A live stream sets its own pace, and a low start would only delay its first key frames."""
REACHED_SHARE = 0.85
"""A source that sends this much of its fixed rate is limited by that rate, and not by something else."""


class SendRate:
    def __init__(self, source: str, options: SendOptions, live: bool, now: float) -> None:
        self._source = source
        self.automatic = options.rate is None and options.feedback
        self._controller = (
            RateController(source, LIVE_START if live else START, now) if self.automatic else None
        )
        rate = self._controller.rate if self._controller else options.rate or ONE_WAY_RATE
        self.pacer = Pacer(rate, TICK if self.automatic or live else LAZY_TICK, now)
        self.slot_bytes = 1500
        """Bytes that one slot takes on the wire."""
        self._log = SendLog()
        self._slot = 0
        self._busy_since: float | None = None
        self._busy_time = self._busy_bytes = 0.0
        self._fixed_limit = Limit(source, "rate")
        self._checked = (now, 0)
        """When a fixed rate was last checked, and in which slot."""
        self._limits = SendLimits.NONE

    @property
    def slot_rate(self) -> float:
        return self.pacer.rate / 8 / self.slot_bytes

    @property
    def reached(self) -> float:
        """Bits a second over the time when there was data to send."""
        return 8 * self._busy_bytes / self._busy_time if self._busy_time else 0.0

    @property
    def limit(self) -> Limit:
        return self._controller.limit if self._controller else self._fixed_limit

    def set_slot_bytes(self, size: int) -> None:
        self.slot_bytes = size

    def on_sent(self, slot: int, count: int, more: bool, now: float) -> None:
        """`count` slots were sent, up to `slot`. `more` says that further data is waiting."""
        if self._busy_since is not None:
            self._busy_time += now - self._busy_since
            self._busy_bytes += count * self.slot_bytes
        self._busy_since = now if more else None
        self._slot = slot
        self._log.note(slot, now)
        self.pacer.spend(count * self.slot_bytes)
        if self._controller:
            self._controller.on_sent(slot, self.slot_bytes * 8)

    def on_limited(self, limits: SendLimits) -> None:
        self._limits |= limits
        if self._controller:
            self._controller.on_limited(limits)

    def on_report(self, member: Member, overran: bool, now: float) -> None:
        report = member.report
        if self._controller is None:
            if overran or report.backlog > DISK_BUSY:
                self._fixed_limit = Limit(member.label, "cpu" if overran else "disk")
                self._checked = (now, self._slot)
        elif member.reporting:
            link = member.links.get(self._source) or LinkEstimator()
            self._controller.on_report(member.label, report, self._log.time_of(report.slot), link, now)
            self.pacer.set_rate(self._controller.rate)
        else:
            self._controller.forget(report.node)

    def review(self, report_interval: float, now: float) -> None:
        if self._controller:
            self._controller.review(report_interval, now)
            self.pacer.set_rate(self._controller.rate)
        elif now - self._checked[0] > FIXED_RATE_CHECK_INTERVAL:
            self._fixed_limit = Limit(self._source, self._fixed_rate_cause(now))
            self._checked, self._limits = (now, self._slot), SendLimits.NONE

    def _fixed_rate_cause(self, now: float) -> Cause:
        since, slot = self._checked
        if (self._slot - slot) / (now - since) > REACHED_SHARE * self.slot_rate:
            return "rate"
        if SendLimits.SOCKET in self._limits:
            return "link"
        return "input" if SendLimits.APPLICATION in self._limits else "cpu"
