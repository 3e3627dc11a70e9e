"""What the operating system offers."""

import os
import sys


def linux_features() -> bool:
    """Whether to use the calls and socket options that only Linux has. MWNCAST_PORTABLE=1 turns them off."""
    return sys.platform == "linux" and os.environ.get("MWNCAST_PORTABLE", "") in ("", "0")
