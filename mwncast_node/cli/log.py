"""The two forms of a line on standard error. Light enough to load before anything else can go wrong."""

import json
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mwncast_node.text import printable


def write(line: str) -> None:
    # A log that nobody reads any more must not end the transfer.
    with suppress(OSError):
        if sys.stderr:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()


def record(level: str, event: str, fields: dict[str, Any]) -> None:
    write(json.dumps({"time": round(time.time(), 3), "level": level, "event": event} | fields))


@dataclass
class Complaints:
    """Errors and warnings that arise outside a running node. --log-json turns these into JSON too."""

    as_json: bool = False

    def error(self, message: str) -> None:
        if self.as_json:
            record("error", "failed", {"message": message})
        else:
            write(f"mwncast: {printable(message)}")

    def warning(self, message: Warning | str, *where: Any, **more: Any) -> None:
        """Stands in for `warnings.showwarning`, whose file and line would mean nothing to a user."""
        if self.as_json:
            record("warning", "warning", {"message": str(message)})
        else:
            write(f"mwncast: warning: {printable(str(message))}")
