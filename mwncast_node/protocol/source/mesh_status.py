"""The settings that the source of a mesh announces, and which changes to them no node may miss."""

from mwncast_node.protocol import params
from mwncast_node.protocol.congestion import budget
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.mesh_plans import MeshDecision
from mwncast_node.protocol.wire.frames import Announce, Phase, Probing

WINDOW, LIVE_WINDOW, ONE_WAY_WINDOW = 64, 32, 128
BEACON_BYTES, BEACON_SHARE = 280, 0.01
UNKNOWN_HOPS = 8
"""Allowed for beyond the deepest node that has reported, until there is a plan."""
LONGEST_ROUND_TRIP = 60.0
"""Seconds. An announcement cannot say more."""


def first_status(last: Announce, size: int, options: SendOptions) -> Announce:
    """It follows the last announcement over two hops. `size` is the bytes in a packet."""
    live = bool(last.offer.max_delay_ms)
    width = options.window or (LIVE_WINDOW if live else WINDOW if options.feedback else ONE_WAY_WINDOW)
    return Announce(
        last.number, 0, last.source, Phase.GATHERING, last.offer, last.extent, last.slot,
        last.head, last.head, width, 0, last.slot_rate, last.report_ms, 0, room=size,
        probing=Probing.NEVER if options.topology or not options.feedback else Probing.SOMETIMES,
    )  # fmt: skip


def beacon_interval(decision: MeshDecision | None, members: int, rate: float, fixed_rate: bool) -> float:
    """Beacons take air from all who are near, or with a fixed rate from everyone. `rate` is in bit/s."""
    rivals = 1 + members
    if decision and decision.plan.order and (decision.plan.turns or not fixed_rate):
        rivals = min(rivals, round(1 + rivals / (decision.speed * sum(decision.frames.values()))))
    shortest, longest = params.BEACON_INTERVALS
    wanted = budget.interval(rivals, BEACON_BYTES, BEACON_SHARE, rate * (1 if decision else 4))
    return min(longest, max(shortest, wanted))


def round_trip(decision: MeshDecision | None, known_depth: int, hop_time: float) -> float:
    """Seconds to the deepest node and back, if no beacon is lost."""
    depth = max(decision.plan.depth, known_depth) if decision else known_depth + UNKNOWN_HOPS
    return min(LONGEST_ROUND_TRIP, depth * hop_time)


def is_news(before: Announce, after: Announce) -> bool:
    return _essence(after) != _essence(before) or bool(set(after.called).difference(before.called))


def _essence(announce: Announce) -> tuple[object, ...]:
    stage = Phase.SENDING if announce.phase is Phase.IDLE else announce.phase
    return stage, announce.extent.ended, announce.slot_rate, announce.room, announce.dismissed
