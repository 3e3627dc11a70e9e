import signal
import sys
from typing import NamedTuple

import pytest

from mwncast_node.cli.main import run


class CommandOutput(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def mwncast(capfd):
    """Run a command line in this process, which spares a launch."""

    def call(*arguments):
        code = run([str(argument) for argument in arguments])
        return CommandOutput(code, *capfd.readouterr())

    interval, handlers = (
        sys.getswitchinterval(),
        {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)},
    )
    yield call
    sys.setswitchinterval(interval)
    for number, handler in handlers.items():
        signal.signal(number, handler)
