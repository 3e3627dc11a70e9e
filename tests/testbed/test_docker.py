"""The Docker engine and its scripts, against a stand-in for `docker`. `make testbed` runs the real one."""

import os
import shutil
import subprocess

import pytest

from mwncast_node.cli.main import run
from tests.testbed.helpers import ROOT

STAND_IN = """#!/bin/sh
echo "$*" >>"$0.calls"
case "$*" in
    {failing}) echo "it went wrong" >&2; exit 1 ;;
    "ps "* | "network ls "*) echo made ;;
esac
"""


@pytest.fixture
def docker(tmp_path, monkeypatch):
    """Puts it on the PATH, failing for arguments that match a shell pattern. Returns its list of calls."""

    def install(failing):
        path = tmp_path / "bin" / "docker"
        path.parent.mkdir()
        path.write_text(STAND_IN.format(failing=failing))
        path.chmod(0o755)
        monkeypatch.setenv("PATH", f"{path.parent}{os.pathsep}{os.environ['PATH']}")
        for name in ("TESTBED_BASE", "TESTBED_BUILDER"):
            monkeypatch.delenv(name, raising=False)
        return lambda: path.with_suffix(".calls").read_text().splitlines()

    return install


@pytest.fixture
def run_in_docker(payload, tmp_path, capfd):
    words = ["testbed", "run", ROOT / "examples" / "paper.csv", payload, "--out", tmp_path / "out"]
    return lambda: (run([*map(str, words), "--engine=docker", "--image=mine"]), capfd.readouterr().err)


@pytest.mark.parametrize("failing", ["create*-r2*", "cp*", "start*"])
def test_containers_and_network_are_removed_after_a_failure(docker, run_in_docker, failing):
    calls = docker(failing)
    code, said = run_in_docker()
    assert code == 1 and "it went wrong" in said
    made = next(call for call in calls() if call.startswith("network create"))
    assert "--internal" in made.split()
    assert "rm --force --volumes made" in calls()
    assert calls()[-1] == f"network rm {made.split()[-1]}"


@pytest.mark.parametrize(
    ("failing", "cause"), [("version", "no Docker engine answers"), ("image*", "no Docker image 'mine'")]
)
def test_a_missing_engine_or_image_is_one_line(docker, run_in_docker, failing, cause):
    docker(failing)
    code, said = run_in_docker()
    assert code == 2 and cause in said and said.count("\n") == 1


def test_without_an_engine_make_testbed_fails_and_ci_skips(docker):
    docker("version")
    script = ROOT / "tools" / "testbed.sh"
    assert subprocess.run([script], capture_output=True).returncode == 1
    assert b"skipped" in subprocess.check_output([script, "--if-available"])


@pytest.mark.parametrize(
    ("failing", "base"), [("image*", "python:3.11-slim"), ("image* | pull*", "mwncast-base")]
)
def test_the_image_is_built_on_a_local_base_only_if_none_can_be_pulled(docker, tmp_path, failing, base):
    calls, tools = docker(failing), tmp_path / "tools"
    tools.mkdir()
    shutil.copy(ROOT / "Dockerfile", tmp_path)
    shutil.copy(ROOT / "tools" / "image.sh", tools)
    (tools / "local-base.sh").write_text("#!/bin/sh\ntouch bootstrapped\n")
    (tools / "local-base.sh").chmod(0o755)
    assert f"TESTBED_BASE={base}\n" in subprocess.check_output([tools / "image.sh"], text=True)
    assert f"BASE={base}" in calls()[-1].split()
    assert (tmp_path / "bootstrapped").exists() == (base == "mwncast-base")
