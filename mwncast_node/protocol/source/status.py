"""What the source says of itself in an announcement. `announcer` adds the answers to nodes."""

from msgspec import Struct, structs

from mwncast_node.protocol.dataplane.encoder import SymbolEncoder
from mwncast_node.protocol.source.epochs import EpochSwitch
from mwncast_node.protocol.source.probing import Prober
from mwncast_node.protocol.source.report_interval import ReportInterval
from mwncast_node.protocol.source.round_trip import RoundTrips
from mwncast_node.protocol.source.send_queue import SendQueue
from mwncast_node.protocol.source.send_rate import SendRate
from mwncast_node.protocol.source.states import ANNOUNCED_AS, SourceState
from mwncast_node.protocol.wire.frames import (
    Announce,
    Phase,
    Probing,
    clip,
)


class StatusBuilder(Struct, frozen=True):
    """Reads the source's parts, and changes none of them."""

    name: str
    queue: SendQueue
    encoder: SymbolEncoder
    rate: SendRate
    epochs: EpochSwitch
    prober: Prober
    report_interval: ReportInterval
    round_trips: RoundTrips

    def build(
        self, state: SourceState, error: str | None, report_seconds: float, relays: int, volunteers: int
    ) -> Announce:
        window, offer = self.encoder.window, self.queue.offer
        return Announce(
            number=0,
            hops=0,
            source=self.name,
            phase=ANNOUNCED_AS[state],
            offer=structs.replace(offer, label=clip(offer.label)),
            extent=self.queue.extent(),
            slot=self.encoder.slot,
            head=window.head,
            floor=window.floor,
            window=window.width,
            speed_ppm=round(self.encoder.speed * 1_000_000),
            slot_rate=min(0xFFFFFFFF, round(self.rate.slot_rate)),
            report_ms=round(report_seconds * 1000),
            relays=relays,
            probing=self.prober.probing if ANNOUNCED_AS[state] < Phase.ENDED else Probing.NEVER,
            room=self.epochs.max_payload,
            reason=clip(error or "") if state is SourceState.ABORTING else "",
            volunteers=volunteers,
            probe_round=self.prober.round,
            probe_floor=round(100 * self.prober.floor),
            probe_order=self.prober.order if self.prober.probing else (),
            spread_us=round(self.report_interval.spread * 1e6),
            round_trip_ms=round(self.round_trips.seconds * 1000),
        )
