"""Text and JSON lines on standard error. This imports little, so it can report any later failure."""

import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mwncast_node.text import printable


def write(line: str) -> None:
    # A closed standard error must not end the transfer.
    with suppress(OSError):
        if sys.stderr:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()


def record(level: str, event: str, fields: dict[str, Any]) -> None:
    write(json.dumps({"time": round(time.time(), 3), "level": level, "event": event} | fields))


class ErrorLog(logging.Handler):
    """Errors and warnings that arise outside a running node. --log-json turns these into JSON too."""

    as_json = False

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Take over what Python's warnings and the package's loggers would print."""
        logger = logging.getLogger("mwncast_node")
        logger.addHandler(self)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = self._warning
                yield
        finally:
            logger.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._warning(record.getMessage())

    def error(self, message: str) -> None:
        if self.as_json:
            record("error", "failed", {"message": message})
        else:
            write(f"mwncast: {printable(message)}")

    def _warning(self, message: Warning | str, *where: Any, **more: Any) -> None:
        """The file and line that `warnings` passes would mean nothing to a user."""
        if self.as_json:
            record("warning", "warning", {"message": str(message)})
        else:
            write(f"mwncast: warning: {printable(str(message))}")
