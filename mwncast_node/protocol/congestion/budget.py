"""How much of the path control frames may take.

Each kind has a share of the rate that the path is known to carry, and so comes less often on a slow one.
"""

FRAME_OVERHEAD = 110
"""Bytes' worth of air that a radio spends on each frame, on its preamble, header and backoff."""
ANNOUNCEMENT_BYTES = 150

REPORT_SHARE = 0.011
ANNOUNCEMENT_SHARE = 0.007
PROBE_SHARE = 0.008
VOLUNTEER_SHARE = 0.0015
"""While data flows. The last is for relays that pass announcements on to nodes not yet known."""
QUIET_REPORT_SHARE = 0.0015
QUIET_ANNOUNCEMENT_SHARE = 0.0035
"""While the source waits for nodes or for input."""
URGENT_SHARE = 0.15
"""For the few frames with news that others are waiting for."""


def interval(frames: float, size: float, share: float, rate: float) -> float:
    """Seconds between groups of so many frames of this size, for them to take this share of the rate."""
    return frames * (size + FRAME_OVERHEAD) * 8 / (share * rate)
