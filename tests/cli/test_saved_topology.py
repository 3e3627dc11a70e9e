"""`--save-topology` after real transfers."""

import csv
import json
import shutil

import pytest

from mwncast_node import load_topology

NAMES = ["lab 1", "lab 1 ", '\x1b[31m"a,b"\x9b', "0.5"]


@pytest.fixture
def file(tmp_path):
    (tmp_path / "a.bin").write_bytes(bytes(20_000))
    return tmp_path / "a.bin"


@pytest.mark.slow
def test_the_testbed_takes_a_saved_table_whatever_the_names(daemons, file, tmp_path):
    table, run = tmp_path / "links.csv", tmp_path / "run"
    for number, name in enumerate(NAMES):
        daemons.receiver(name, out=tmp_path / str(number), ready=False)
    source = daemons.source(file, "--expect", len(NAMES), "--save-topology", table).wait()
    assert sorted(load_topology(table).receivers) == sorted(NAMES)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [row["from"] for row in rows] == ["s"] * len(NAMES)

    testbed = daemons.start("testbed", "run", table, file, "--out", run)
    testbed.wait()
    shown = [table, run / "report.html", *run.glob("logs/*"), *run.glob("*.toml")]
    for text in (source.log, testbed.log, testbed.stdout.decode(), *(path.read_text() for path in shown)):
        assert "\x1b" not in text and "\x9b" not in text


def test_a_table_that_cannot_be_written_does_not_hide_the_result(daemons, file, tmp_path):
    (folder := tmp_path / "gone").mkdir()
    source = daemons.source(file, "--expect", 1, "--save-topology", folder / "links.csv").wait_for(" is on ")
    shutil.rmtree(folder)
    daemons.receiver("r1")
    assert json.loads(source.wait(code=1).stdout)["ok"]
    assert "the transfer is complete" in source.log.splitlines()[-1]
