"""What a command says at launch: about its key, its environment, and a system that cannot run it."""

import json
import sys

import pytest

from mwncast_node import make_key

LIKE_WINDOWS = """
import asyncio, os, signal
sys.modules["fcntl"] = None
del signal.SIGHUP, os.O_NOFOLLOW, os.O_DIRECTORY, os.O_NONBLOCK
"""


def launched_after(code):
    return sys.executable, "-c", f"import sys\n{code}\nfrom mwncast_node.__main__ import main\nmain()"


@pytest.mark.parametrize("keyed", [True, False])
def test_every_node_says_whether_it_has_a_key(daemons, tmp_path, keyed):
    make_key(tmp_path / "key")
    env = {"MWNCAST_KEY_FILE": tmp_path / "key" if keyed else "", "MWNCAST_LOG_JSON": 1}
    source = daemons.source(tmp_path / "key", "--expect", 3, env=env)
    for node in (daemons.receiver("r1", env=env), daemons.relay("r2", env=env), source.wait_for(" is on ")):
        [event] = node.events("listening")
        assert event["keyed"] is keyed
        assert event["message"].endswith("with a key" if keyed else "with no key")
        assert len([each for each in node.events("warning") if "KEY_FILE" in each["message"]]) == (not keyed)


def test_a_keyed_source_warns_of_unkeyed_traffic(daemons, tmp_path):
    make_key(tmp_path / "key")
    source = daemons.source(__file__, "--expect", 1, "--key-file", tmp_path / "key", "--log-json")
    daemons.source(__file__, "--expect", 2)
    daemons.receiver("r1")
    [event] = source.wait_for('"event": "unkeyed"').events("unkeyed")
    assert event["level"] == "warning"


@pytest.mark.parametrize(
    "name", ["KEY_FILE", "INTERFACE", "GROUP", "PORT", "TTL", "EXPECT", "TOPOLOGY", "RATE", "TIMEOUT"]
)
def test_an_empty_variable_that_matters_is_warned_of(mwncast, monkeypatch, tmp_path, name):
    monkeypatch.setenv(f"MWNCAST_{name}", "")
    first, _ = mwncast("source", tmp_path / "absent", "--quiet").err.splitlines()
    assert first.startswith(f"mwncast: warning: MWNCAST_{name} is empty, so ")


def test_an_empty_variable_that_changes_nothing_is_not(mwncast, monkeypatch, tmp_path):
    for name in ("TTL", "WINDOW", "OUT"):
        monkeypatch.setenv(f"MWNCAST_{name}", "")
    assert "warning" not in mwncast("source", tmp_path / "absent", "--ttl", 0).err


@pytest.mark.parametrize(
    ("system", "line", "said"),
    [
        (LIKE_WINDOWS, "receiver --out in", "POSIX"),
        (LIKE_WINDOWS, "source -", "POSIX"),
        (LIKE_WINDOWS, "demo", "POSIX"),
        ("sys.version_info = (3, 10, 4)", "--help", "Python 3.11 or later, and this is 3.10"),
        ("sys.modules['typer'] = None", "--help", "typer"),
        ("sys.modules['msgspec'] = None", "receiver --out in", "msgspec"),
        ("sys.modules['numpy'] = None", "analyze --capacity 0.8 --speed 0.6 --window 20", "numpy"),
    ],
    ids=["receiver", "source", "demo", "old Python", "no typer", "no msgspec", "no numpy"],
)
def test_a_system_that_cannot_run_it_gets_one_line(daemons, tmp_path, system, line, said):
    failed = daemons.start(*line.split(), program=launched_after(system), cwd=tmp_path).wait(code=1)
    [only] = failed.log.splitlines()
    assert only.startswith("mwncast: ") and said in only


def test_help_and_analysis_need_no_posix(daemons):
    program = launched_after(LIKE_WINDOWS)
    assert b"--keep" in daemons.start("receiver", "--help", program=program).wait().stdout
    line = "analyze --capacity 0.8 --speed 0.6 --window 20 --json"
    assert json.loads(daemons.start(*line.split(), program=program).wait().stdout)
