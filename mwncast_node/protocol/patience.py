"""How much longer the timeouts are on a network so deep or slow that news takes seconds to cross it.

All nodes take this from the source's announcement, so that none keeps a transfer alive that the others have
given up.
"""

from mwncast_node.protocol import params
from mwncast_node.protocol.wire.frames import Announce

ROUND_TRIPS = 6
"""Nobody is given up on sooner than this, since a frame may take several tries at each hop."""


def stretch_for(announce: Announce) -> float:
    """The factor on a timeout. On most networks it is 1."""
    return max(1.0, ROUND_TRIPS * announce.round_trip_ms / 1000 / params.SILENCE_TIMEOUT)
