"""The source's rate: the pacer, what drives it, and the share of it that reports may take."""

from mwncast_node.protocol.congestion.controller import START, RateController
from mwncast_node.protocol.congestion.estimator import LinkEstimator
from mwncast_node.protocol.congestion.pacer import LAZY_TICK, TICK, Pacer, SendLog
from mwncast_node.protocol.congestion.signals import DISK_BUSY
from mwncast_node.protocol.results import Limit
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import Member

ONE_WAY_RATE = 10e6
LIVE_START = 40e6
"""A live stream sets its own pace, and a low start would only delay its first key frames."""

REPORT_SHARE = 0.008
REPORTS_A_SECOND = 1000
MIN_INTERVAL = 0.015
SETTLED_INTERVAL = 0.05
"""Enough once the links are known, if the reports do not steer the rate."""
SETTLING = 1500
"""Slots."""
MAX_INTERVAL = 10.0


class SendRate:
    def __init__(self, source: str, options: SendOptions, live: bool, now: float) -> None:
        self._source = source
        automatic = options.rate is None and options.feedback
        self._control = RateController(source, LIVE_START if live else START, now) if automatic else None
        rate = self._control.rate if self._control else options.rate or ONE_WAY_RATE
        self.pacer = Pacer(rate, TICK if automatic or live else LAZY_TICK, now)
        self.frame = 1500
        """Bytes that one slot takes on the wire."""
        self.interval = MIN_INTERVAL
        """Seconds between one node's reports."""
        self._log = SendLog()
        self._slot = self._slots = 0
        self._busy_since: float | None = None
        self._busy_time = self._busy_bytes = 0.0
        self._report_size = 100.0
        self._fixed_limit = Limit(source, "rate")
        self._measured = (now, 0)
        self._blocked = self._starved = False

    @property
    def slot_rate(self) -> float:
        return self.pacer.rate / 8 / self.frame

    @property
    def reached(self) -> float:
        """Bits a second over the time when there was data to send."""
        return 8 * self._busy_bytes / self._busy_time if self._busy_time else 0.0

    @property
    def limit(self) -> Limit:
        return self._control.limit if self._control else self._fixed_limit

    def sent(self, slot: int, count: int, more: bool, now: float) -> None:
        """`more` says that further data is waiting."""
        if self._busy_since is not None:
            self._busy_time += now - self._busy_since
            self._busy_bytes += count * self.frame
        self._busy_since = now if more else None
        self._slot = slot
        self._slots += count
        self._log.note(slot, now)
        self.pacer.spend(count * self.frame)
        if self._control:
            self._control.slot, self._control.bits = slot, self.frame * 8

    def held_up(self, paced: bool, blocked: bool, starved: bool) -> None:
        self._blocked |= blocked
        self._starved |= starved
        if self._control:
            self._control.paced |= paced
            self._control.blocked |= blocked
            self._control.starved |= starved

    def hear(self, member: Member, overran: bool, now: float) -> None:
        report = member.report
        size = 85 + 2 * len(report.name) + 12 * len(report.links) + 8 * len(report.missing)
        self._report_size += (size * (1 + report.hops) - self._report_size) / 32
        if self._control is None:
            if overran or report.backlog > DISK_BUSY:
                self._fixed_limit = Limit(member.label, "cpu" if overran else "disk")
                self._measured = (now, self._slot)
        elif member.reporting:
            link = member.links.get(self._source) or LinkEstimator()
            self._control.hear(member.label, report, self._log.time_of(report.slot), link, now)
            self.pacer.rate = self._control.rate
        else:
            self._control.forget(report.node)

    def tick(self, reporters: int, now: float) -> None:
        if self._control:
            self._control.tick(self.interval, now)
            self.pacer.rate = self._control.rate
        elif now - self._measured[0] > 1:
            self._judge_fixed_rate(now)
        a_second = min(REPORTS_A_SECOND, REPORT_SHARE * self.pacer.rate / 8 / self._report_size)
        least = MIN_INTERVAL if self._control or self._slots < SETTLING else SETTLED_INTERVAL
        self.interval = min(MAX_INTERVAL, max(least, reporters / a_second))

    def _judge_fixed_rate(self, now: float) -> None:
        reached = (self._slot - self._measured[1]) / (now - self._measured[0]) > 0.85 * self.slot_rate
        if reached:
            self._fixed_limit = Limit(self._source, "rate")
        else:
            self._fixed_limit = Limit(
                self._source, "link" if self._blocked else "input" if self._starved else "cpu"
            )
        self._measured, self._blocked, self._starved = (now, self._slot), False, False
