"""Control frames' bodies, for tests that change a few fields of one."""

from msgspec.structs import replace

from mwncast_node.protocol.wire.frames import Announce, Extent, Kind, Offer, Phase, Report, State

ANNOUNCEMENT = Announce(
    number=1, hops=0, source="s", phase=Phase.SENDING, offer=Offer(Kind.FILES, 10**6, 0, 10**6, bytes(16)),
    extent=Extent(), slot=0, head=0, floor=0, window=16, speed_ppm=500_000, slot_rate=1000, report_ms=50,
    relays=1,
)  # fmt: skip

_REPORT = Report(
    number=1, hops=0, via=0, node=1, name="a", can_relay=False, state=State.RECEIVING, answered=True, epoch=0,
    slot=0, clock_us=0, waited_us=0, overruns=0, backlog=0, settled=0, held=0, lost=0, links=(), missing=(),
)  # fmt: skip


def report(**fields):
    return replace(_REPORT, **fields)
