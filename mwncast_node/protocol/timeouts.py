"""The timeouts that grow on a network so deep or slow that news takes seconds to cross it.

All nodes take them from the source's announcement, so that none keeps a transfer alive that the others have
given up.
"""

from functools import lru_cache
from typing import NamedTuple

from mwncast_node.protocol import params
from mwncast_node.protocol.wire.frames import Announce

ROUND_TRIPS = 6
"""Nobody is given up on sooner than this, since a frame may take several tries at each hop."""


class Timeouts(NamedTuple):
    """In seconds. The defaults hold on most networks."""

    silence: float = params.SILENCE_TIMEOUT
    abandon: float = params.ABANDON_SILENCE
    unanswered: float = 3.0
    """Beyond one interval between reports, how long a node goes unanswered before it says so."""
    mesh_end: float = 2.0
    """The longest that the source or a relay stays to pass on the end."""
    newcomer: float = 3.0
    """How long a node that joins a mesh takes to count a few frames."""
    first_vouching: float = 3.0
    vouching: float = 0.7 * params.SILENCE_TIMEOUT
    """How long a relay passes on its first announcement, and a later one. Without a limit, nodes that gave up
    on a dead source would draw each other back in for ever."""


def timeouts_for(announce: Announce) -> Timeouts:
    return _stretched(max(1.0, ROUND_TRIPS * announce.round_trip_ms / 1000 / params.SILENCE_TIMEOUT))


@lru_cache(64)
def _stretched(factor: float) -> Timeouts:
    return Timeouts(*(seconds * factor for seconds in Timeouts()))
