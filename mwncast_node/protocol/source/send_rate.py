"""The source's rate: a pacer, set by `--rate` or by the rate controller, and what limits it."""

from collections.abc import Collection

from mwncast_node.protocol.congestion.controller import FAST_PROBES, START, RateController, SendLimits
from mwncast_node.protocol.congestion.pacer import LAZY_TICK, TICK, Pacer, SendLog
from mwncast_node.protocol.congestion.signals import DISK_BUSY
from mwncast_node.protocol.congestion.states import RateState
from mwncast_node.protocol.params import FIXED_RATE_CHECK_INTERVAL, NEVER
from mwncast_node.protocol.results import Cause, Event, Limit
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import Member
from mwncast_node.protocol.wire.frames import Kind, Offer

ONE_WAY_RATE = 10e6
LIVE_START = 40e6
"""A live stream sets its own pace, and a low start would only delay its first key frames."""
RELAY_SHARE = 0.5
"""About the share of the slots in which a relay sends, for a node that hears nothing else."""
REACHED_SHARE = 0.85
"""A source that sends this much of its fixed rate is limited by that rate, and not by something else."""


class SendRate:
    def __init__(
        self, source: str, options: SendOptions, offer: Offer, events: list[Event], now: float
    ) -> None:
        self._source = source
        self.automatic = options.rate is None and options.feedback
        fixed = None if self.automatic else options.rate or ONE_WAY_RATE
        self._controller = RateController(source, fixed, events, now)
        self._first_rate = LIVE_START if offer.max_delay_ms else START
        self._controller.start_at(self._first_rate, None)
        lazy = offer.kind is Kind.FILES and not self.automatic
        self.pacer = Pacer(self._controller.rate, LAZY_TICK if lazy else TICK, now)
        if not options.feedback:
            # Nobody could tell it that its batches overflow a queue.
            self.pacer.send_smoothly()
        self.slot_bytes = 1500
        """Bytes that one slot takes on the wire."""
        self._probe_us: dict[bool, float] = {}
        """The least time that a slot takes, by the probes of relays (True) and of the source."""
        self._probe_us_at: dict[int, int] = {}
        """Each node's own timing, which a later burst may correct."""
        self._least_probed = 0.0
        """The rate of probes at the node that got them most slowly."""
        self._relay_share = 1.0 if options.shared else RELAY_SHARE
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
    def carried(self) -> float:
        """Bits a second that the path is taken to carry. While a queue drains, that is more than is sent."""
        draining = self._controller.state is RateState.DRAIN
        return max(self.pacer.rate, draining * (self._controller.capacity or 0.0))

    @property
    def reached(self) -> float:
        """Bits a second over the time when there was data to send."""
        return 8 * self._busy_bytes / self._busy_time if self._busy_time else 0.0

    @property
    def limit(self) -> Limit:
        return self._fixed_limit if self._controller.limit.cause == "rate" else self._controller.limit

    @property
    def started(self) -> bool:
        return self._slot > 0

    @property
    def probed(self) -> bool:
        """Whether probes have shown how fast the path is."""
        return bool(self._probe_us)

    @property
    def on_fast_path(self) -> bool:
        """Whether the rate is automatic, every node got its probes quickly, and no limit has shown yet."""
        return self._least_probed >= FAST_PROBES and self._controller.state is RateState.STARTUP

    @property
    def inquiring(self) -> bool:
        return self._controller.inquiring

    @property
    def seeking(self) -> bool:
        return self._controller.seeking

    @property
    def surplus(self) -> float:
        return self._controller.surplus

    def overloaded_after(self, slot: int) -> bool:
        return self._controller.overloaded_after(slot)

    @property
    def steering(self) -> bool:
        """Whether reports set the rate, and not the user or this host's CPU."""
        return self._controller.state is not RateState.FIXED and not self._controller.cpu_bound

    def set_slot_bytes(self, size: int) -> None:
        self.slot_bytes = size

    def on_sent(self, slot: int, count: int, more: bool, now: float) -> None:
        """`count` slots went by, up to `slot`. `more` says that further data is waiting."""
        if self._busy_since is not None:
            self._busy_time += now - self._busy_since
            self._busy_bytes += count * self.slot_bytes
        self._busy_since = now if more else None
        self._slot = slot
        self._log.note(slot, now)
        self.pacer.spend(count * self.slot_bytes)
        self._controller.on_sent(slot, self.slot_bytes * 8)

    def on_limited(self, limits: SendLimits) -> None:
        self._limits |= limits
        self._controller.on_limited(limits)

    def on_report(
        self, member: Member, senders: Collection[str], overran: bool, wanted: bool, now: float
    ) -> None:
        """`senders` are the source and the relays in use. `wanted` says that some node needs data."""
        report, controller = member.report, self._controller
        if not self._slot and report.probe_us:
            # The quickest timing stands, since other traffic and busy hosts only make a path seem slower.
            times, relayed = self._probe_us, report.hops > 0
            slot_us = report.probe_us * (self._relay_share if relayed else 1.0)
            times[relayed] = min(slot_us, times.get(relayed, NEVER))
            self._probe_us_at[report.node] = report.probe_us
            self._least_probed = 8e6 * self.slot_bytes / max(self._probe_us_at.values())
            probed = 8e6 * self.slot_bytes / max(times.values())
            controller.start_at(self._first_rate, probed, self._least_probed)
        if overran:
            self.pacer.on_overrun(self.slot_bytes)
        if overran or report.backlog > DISK_BUSY:
            self._fixed_limit = Limit(member.label, "cpu" if overran else "disk")
            self._checked = (now, self._slot)
        if not member.reporting:
            controller.forget(report.node)
        else:
            links = [member.links[sender] for sender in senders if sender in member.links]
            sent_at, bystander = self._log.time_of(report.slot), wanted and not member.pending
            controller.on_report(member.label, report, sent_at, links, now, bystander)
        self._follow_controller()

    def review(self, report_interval: float, round_trip: float, now: float) -> None:
        self._controller.review(report_interval, round_trip, now)
        self._follow_controller()
        if now - self._checked[0] > FIXED_RATE_CHECK_INTERVAL:
            self._fixed_limit = Limit(self._source, self._fixed_rate_cause(now))
            self._checked, self._limits = (now, self._slot), SendLimits.NONE

    def _follow_controller(self) -> None:
        self.pacer.set_rate(self._controller.rate)
        if self._controller.inquiring:
            self.pacer.send_smoothly()

    def _fixed_rate_cause(self, now: float) -> Cause:
        since, slot = self._checked
        if (self._slot - slot) / (now - since) > REACHED_SHARE * self.slot_rate:
            return "rate"
        if SendLimits.SOCKET in self._limits:
            return "link"
        return "input" if SendLimits.APPLICATION in self._limits else "cpu"
