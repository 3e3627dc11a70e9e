"""A link table as a running network of real daemons: local processes or containers, and a report."""

import sys

MWNCAST = (sys.executable, "-P", "-m", "mwncast_node")
"""How a daemon is launched: by this Python, and never from a package in the working directory."""
