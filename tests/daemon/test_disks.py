"""Real processes whose disks are slow, small or of another kind."""

import os
import sys

import pytest

from tests.daemon.helpers import has_exact_copy, wait_for_share
from tests.daemons import until
from tests.mounts import mounted

ONE_WAY = "--no-feedback"

# The first read from the middle of the file by anything but the hashing thread takes 12 s.
STALLING = """
import os, threading, time
from mwncast_node.cli.main import main
pread, stalls = os.pread, [12]
def stalling(fd, length, offset):
    if length > 256 and offset > 1_000_000 and stalls and threading.current_thread().name != "mwncast-hash":
        time.sleep(stalls.pop())
    return pread(fd, length, offset)
os.pread = stalling
main()
"""


@pytest.mark.slow
def test_a_source_whose_disk_stalls_goes_on_announcing_and_names_it(daemons, sample):
    file, receiver = sample(5_000_000), daemons.receiver("r1")
    source = daemons.source(file, "--expect", 1, "--log-json", program=(sys.executable, "-c", STALLING))
    assert source.result()["ok"] and receiver.result()["ok"] and has_exact_copy(receiver, file)
    assert [event["message"].startswith("the disk of s ") for event in source.events("disk")] == [True]


@pytest.mark.slow
def test_small_files_that_follow_a_big_folder_one_way_all_arrive(daemons, sample, tmp_path):
    (tmp_path / "tiny").mkdir()
    for number in range(15_000):
        (tmp_path / "tiny" / str(number)).write_bytes(b"%d" % number)
    small = [sample(1000, name) for name in "abc"]
    receiver = daemons.receiver("r1", "--keep", "--log-json")
    for path in (tmp_path / "tiny", *small):
        daemons.source(path, ONE_WAY).wait()
    until(lambda: len(receiver.events("received")) == 4, lambda: f"four transfers at {receiver}")
    assert receiver.signal().result()["ok"] and not receiver.events("failed")
    assert sorted(os.listdir(receiver.out)) == ["a", "b", "c", "tiny"]
    assert all((receiver.out / file.name).read_bytes() == file.read_bytes() for file in small)
    copies = {path.name: path.read_text() for path in (receiver.out / "tiny").iterdir()}
    assert copies == {str(number): str(number) for number in range(15_000)}


@pytest.mark.slow
def test_failed_one_way_sends_do_not_block_a_small_disk(daemons, sample, tmp_path):
    with mounted("tmpfs", tmp_path / "small", size=5_000_000) as out:
        receiver = daemons.receiver("r1", "--keep", "--log-json", out=out)
        for name in "ab":
            used = sum(path.stat().st_size for path in out.glob(".mwncast/*/data"))
            source = daemons.source(sample(2_400_000, name), ONE_WAY, "--rate", "8M")
            until(lambda u=used: sum(p.stat().st_size for p in out.glob(".mwncast/*/data")) > u + 1_600_000)
            source.kill()
        file = sample(2_000_000)
        daemons.source(file, ONE_WAY).wait()
        until(lambda: receiver.events("received"), lambda: f"the third transfer at {receiver}")
        receiver.signal().wait(code=None)
        assert (out / file.name).read_bytes() == file.read_bytes()


def test_names_that_exfat_takes_for_one_are_refused_at_both_ends(daemons, sample, tmp_path):
    with mounted("exfat", tmp_path / "stick") as out:
        receiver = daemons.receiver("r1", "--overwrite", out=out)
        source = daemons.source(sample(10, "Makefile"), sample(10, "makefile"), "--expect", 1)
        assert "for one name" in receiver.result(code=2)["error"]
        assert not source.result(code=1)["ok"] and os.listdir(out) == []


@pytest.mark.slow
def test_a_staged_file_that_is_truncated_arrives_exact(daemons, sample):
    file, receiver = sample(2_000_000), daemons.receiver("r1", "--log-json")
    source = daemons.source(file, "--expect", 1, "--rate", "10M")
    wait_for_share(receiver, 0.1)
    os.truncate(next(receiver.out.glob(".mwncast/*/data")), 1000)
    assert source.result()["ok"] and receiver.result()["ok"] and has_exact_copy(receiver, file)
