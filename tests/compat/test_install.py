"""The processes that stand for the released version run the released code."""

import subprocess

import pytest

from tests.compat import released

pytestmark = pytest.mark.compat


def test_neither_the_working_directory_nor_pythonpath_replaces_it(daemons, programs, tmp_path):
    (tmp_path / "mwncast_node").mkdir()
    (tmp_path / "mwncast_node" / "__init__.py").write_text("raise SystemExit(42)")
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": tmp_path}}
    daemons.start("--version", program=programs["current"], **options).wait(code=42)
    daemons.start("--version", program=programs["released"], **options).wait(code=0)


def test_a_running_node_loads_only_the_installed_files(daemons, programs):
    verbose = (*released.PYTHON, "-v", *programs["released"][len(released.PYTHON) :])
    node = daemons.receiver("r1", program=verbose, cwd=released.ROOT, env={"PYTHONPATH": released.ROOT})
    loaded = [line for line in node.log.splitlines() if "/mwncast_node/" in line]
    assert any("_native" in line for line in loaded)
    assert [line for line in loaded if str(released.PREFIX) not in line] == []


def test_a_checkout_without_the_history_is_told_what_to_do(tmp_path, monkeypatch):
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    monkeypatch.setattr(released, "ROOT", tmp_path)
    monkeypatch.setattr(released, "PREFIX", tmp_path / "build" / "released")
    with pytest.raises(released.ReleaseUnavailableError, match="git fetch --unshallow"):
        released.install()
