"""The systemd example: systemd accepts it, and its command does what it says."""

import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.daemons import free_port

EXAMPLE = Path(__file__).parents[2] / "examples" / "systemd"
UNIT = (EXAMPLE / "mwncast-receiver.service").read_text()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_finds_nothing_wrong(tmp_path):
    # It insists that the program exists. The optional lines are checked too.
    unit = re.sub(r"(?m)^#(?=\w+=)", "", UNIT.replace("/usr/local/bin/mwncast", sys.executable))
    (tmp_path / "mwncast.service").write_text(unit)
    done = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / "mwncast.service"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "mwncast.service" not in done.stdout + done.stderr


def test_its_command_takes_one_transfer_after_another_and_stops_cleanly(daemons, mwncast, tmp_path):
    _, *arguments = re.search(r"(?m)^ExecStart=(.*)", UNIT)[1].split()
    settings = dict(re.findall(r"(?m)^(\w+)=(.*)", (EXAMPLE / "receiver.env").read_text()))
    assert settings["MWNCAST_INTERFACE"] == "lo"
    settings |= {"MWNCAST_GROUP": daemons.group, "MWNCAST_PORT": daemons.port}
    settings["MWNCAST_METRICS_PORT"] = free_port(socket.SOCK_STREAM)
    service = daemons.start(*(word.replace("%S", str(tmp_path)) for word in arguments), env=settings)
    for name in ("first", "second"):
        (tmp_path / name).write_text(name)
        assert mwncast("source", tmp_path / name, "--expect", 1, *daemons.flags).code == 0
        assert (tmp_path / "mwncast" / name).read_text() == name
    assert len(service.signal().wait().events("received")) == 2
