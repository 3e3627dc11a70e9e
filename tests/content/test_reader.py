import itertools
import os
import random
import shutil
import stat
import threading
from hashlib import sha256
from pathlib import Path

import pytest

from mwncast_node.content import manifest
from mwncast_node.content.send import read_ahead, reader
from mwncast_node.content.send.reader import FileReader
from mwncast_node.content.send.survey import Survey
from mwncast_node.errors import InputError, TransferError
from tests.daemons import until
from tests.mounts import run


@pytest.fixture
def layout():
    """A reader always has an index."""
    return "indexed"


def test_content_is_manifest_then_bytes_then_digests(harness):
    harness.make({"t/b": b"second", "t/a": b"first", "t/c": b""})
    offer, data = harness.content()
    digests = [sha256(part).digest() for part in (b"first", b"second", b"")]
    assert data[offer.manifest : offer.size] == b"firstsecond" + b"".join(digests)
    assert (offer.total, offer.payload, offer.label) == (len(data), 11, "t")
    assert harness.opened[0].digests() == {f"t/{n}": d.hex() for n, d in zip("abc", digests, strict=True)}


def test_any_range_can_be_read_again(harness, shape):
    offer, data = harness.content()
    rng = random.Random(1)
    for edge in (0, offer.manifest, offer.manifest + 70_000, offer.manifest + offer.payload, offer.size):
        for _ in range(40):
            start, length = max(edge + rng.randint(-99, 99), 0), rng.choice([0, 1, 150, 400_000])
            assert harness.read(harness.opened[0], start, length) == data[start : start + length]


def test_sending_need_not_wait_for_the_hash(harness, monkeypatch):
    harness.make({"f": b"bytes"})
    allowed, hash_files = threading.Event(), Survey._hash_chunks
    monkeypatch.setattr(Survey, "_hash_chunks", lambda feed: allowed.wait(60) and hash_files(feed))
    feed = harness.feed()
    assert (harness.read(feed, feed.offer.manifest, 5), feed.digests(wait=False)) == (b"bytes", {})
    assert feed.read(feed.offer.manifest + 5, 99) == b""
    allowed.set()
    assert harness.read(feed, feed.offer.manifest, 37) == b"bytes" + sha256(b"bytes").digest()


def test_identity_follows_names_and_bytes_but_not_times_or_places(harness, tmp_path):
    harness.make({"t/a": 50_000, "u": 10})
    offer = harness.feed().offer
    copy = shutil.copytree(harness.src, tmp_path / "copy")
    os.utime(copy / "t/a", (5, 5))
    assert FileReader([copy / "u", copy / "t"]).offer == offer
    harness.make({"t/a": 50_000}, seed=1)
    assert harness.feed().offer.identity != offer.identity
    (copy / "t/a").rename(copy / "t/b")
    assert FileReader([copy / "u", copy / "t"]).offer.identity != offer.identity


def rewrite_and_hide_it(path):
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.write_bytes(bytes(before.st_size))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def swap_for_a_pipe(path):
    path.unlink()
    os.mkfifo(path)


@pytest.mark.parametrize(
    "change",
    [rewrite_and_hide_it, swap_for_a_pipe, Path.unlink, lambda path: os.truncate(path, 5), Path.touch],
)
def test_a_file_that_changes_is_an_error_naming_it(harness, change):
    harness.make({"t/a": 100, "t/moving\x1b": 100})
    os.utime(harness.src / "t/moving\x1b", (5, 5))
    offer, _ = harness.content()
    feed = harness.opened[0]
    feed.check()
    change(harness.src / "t/moving\x1b")
    for step in (feed.check, lambda: harness.read(feed, offer.manifest, 200)):
        with pytest.raises(TransferError, match=r"moving\\x1b"):
            step()


def test_a_small_file_that_changes_after_hashing_is_never_sent_mixed(harness):
    harness.make({"f": b"old bytes"})
    feed = harness.feed()
    harness.until(feed.digests)
    (harness.src / "f").write_bytes(b"newer bytes")
    assert harness.read(feed, feed.offer.manifest, 41) == b"old bytes" + sha256(b"old bytes").digest()
    with pytest.raises(TransferError, match="f changed"):
        feed.check()


def test_symlinks_and_special_files_are_skipped_unless_a_symlink_is_named(harness):
    harness.make({"t/a": b"a"})
    (harness.src / "t/loop\n").symlink_to(".")
    os.mkfifo(harness.src / "t/pipe")
    (harness.src / "alias").symlink_to("t/a")
    assert sorted(harness.transfer().files) == ["alias", "t/a"]
    assert harness.opened[0].warnings == [
        f"skipped the symlink {harness.src}/t/loop\\n",
        f"skipped the special file {harness.src}/t/pipe",
    ]


def test_dots_arrive_under_the_folders_own_name(harness, monkeypatch):
    harness.make({"t/sub/a": 1})
    monkeypatch.chdir(harness.src / "t/sub")
    assert [FileReader([Path(dots)]).offer.label for dots in (".", "..")] == ["sub", "t"]


@pytest.mark.parametrize(
    ("names", "fault"),
    [
        ([], "nothing to send"),
        (["absent"], "absent: No such file"),
        (["a/f/under"], "Not a directory"),
        (["a/f", "b/f"], "both arrive as f"),
        (["pipe"], "not a file or a folder"),
        ([".mwncast"], "partial transfers"),
        (["nul\0"], "NUL"),
        (["/"], "no name"),
    ],
)
def test_bad_paths_are_refused(harness, names, fault):
    harness.make({"a/f": 1, "b/f": 1, ".mwncast": None})
    os.mkfifo(harness.src / "pipe")
    with pytest.raises(InputError, match=fault):
        FileReader([harness.src / name for name in names])


def test_an_unreadable_file_is_refused_at_once(harness, monkeypatch):
    harness.make({"t/secret": 1})
    (harness.src / "t/secret").chmod(0)
    if os.geteuid() == 0:
        monkeypatch.setattr(os, "access", lambda path, mode: False)
    with pytest.raises(InputError, match="secret: Permission denied"):
        harness.feed()


@pytest.mark.parametrize(
    "limit", ["MAX_ENTRIES", "MAX_DEPTH", "MAX_TABLE_BYTES", "MAX_MANIFEST_BYTES", "MAX_PAYLOAD_BYTES"]
)
def test_limits_are_refused_at_the_source(harness, monkeypatch, limit):
    harness.make({"a/b/c/d": 9})
    monkeypatch.setattr(manifest, limit, 3)
    with pytest.raises(InputError, match=r"(most|over) 3 "):
        harness.feed()


@pytest.fixture
def renumbering(monkeypatch):
    """A file system that gives a file a new inode number at every look, and whose times say nothing."""
    numbers = itertools.count(1)

    def wrap(call):
        def renumbered(*arguments, **options):
            status = call(*arguments, **options)
            if not stat.S_ISREG(status.st_mode):
                return status
            times = {"st_mtime_ns": 0, "st_ctime_ns": 0}
            return os.stat_result((status.st_mode, next(numbers), *status[2:]), times)

        return renumbered

    for name in ("stat", "fstat"):
        monkeypatch.setattr(os, name, wrap(getattr(os, name)))


def test_new_inode_numbers_are_no_change_but_another_file_is(harness, renumbering):
    harness.make({"t/a": 3_000_000, "t/b": 100, "t/empty": 0})
    offer, data = harness.content()
    assert data[offer.manifest :].startswith((harness.src / "t/a").read_bytes())
    harness.opened[0].check()
    harness.make({"other": 100}, seed=1)
    (harness.src / "other").replace(harness.src / "t/b")
    with pytest.raises(TransferError, match="t/b changed"):
        harness.opened[0].check()


def test_sending_from_exfat_survives_the_kernel_forgetting_its_files(harness, tmp_path):
    harness.mount("exfat")
    harness.src, harness.out = harness.out, tmp_path / "out"
    harness.make({"t/a": 100_000, "t/b": 100})
    feed, before = harness.feed(), (harness.src / "t/a").stat().st_ino
    harness.until(lambda: len(feed.digests()) == 2)

    def renumbered():
        # A remount makes the kernel forget the unused files of this file system only.
        run("mount", "--internal-only", "-o", "remount", harness.src.parent)
        return (harness.src / "t/a").stat().st_ino != before

    harness.until(renumbered, timeout=10)
    harness.finish(harness.store(feed.offer), harness.read(feed, 0, feed.offer.total))
    feed.check()
    harness.assert_exact()


def test_reading_never_waits_for_the_disk_and_closing_waits_only_so_long(harness, monkeypatch):
    harness.make({"f": 100_000})
    offer, data = harness.content()
    feed, allowed, pread = harness.opened[0], threading.Event(), os.pread
    monkeypatch.setattr(os, "pread", lambda *call: allowed.wait(10) and pread(*call))
    harness.never(lambda: feed.read(offer.manifest, 1000))
    allowed.set()
    assert harness.read(feed, 0, offer.total) == data
    allowed.clear()
    harness.never(lambda: feed.read(offer.manifest, 1000))
    monkeypatch.setattr(reader, "CLOSE_TIMEOUT", 0.01)
    feed.close()
    assert feed._ahead.thread.is_alive()
    allowed.set()


def test_reading_ahead_is_bounded_and_its_threads_end(harness, monkeypatch):
    monkeypatch.setattr(read_ahead, "AHEAD_BYTES", 2 << 20)
    harness.make({"f": 6_000_000})
    before, feed, reached, pread = set(threading.enumerate()), harness.feed(), [0], os.pread
    harness.until(feed.digests)
    monkeypatch.setattr(os, "pread", lambda fd, n, at: reached.append(at + n) or pread(fd, n, at))
    harness.read(feed, 0, 1000)
    harness.until(lambda: max(reached) >= 2 << 20)
    harness.never(lambda: max(reached) > 3 << 20)
    feed.close()
    assert set(threading.enumerate()) <= before


def test_blocks_that_are_read_ahead_start_short_and_grow():
    fetched = []
    ahead = read_ahead.ReadAhead(
        lambda start, stop: fetched.append(stop - start) or bytes(stop - start), 1 << 30
    )
    ahead.read(0, 1000)
    until(lambda: sum(fetched) >= read_ahead.AHEAD_BYTES)
    ahead.close()
    assert fetched == [1 << 20, 1 << 20, 2 << 20, 4 << 20]


def test_a_change_is_found_while_the_old_bytes_are_still_in_memory(harness):
    harness.make({"f": 100_000})
    feed = harness.feed()
    harness.until(feed.digests)
    harness.read(feed, 0, 1000)
    os.truncate(harness.src / "f", 99_000)
    with pytest.raises(TransferError, match="f changed"):
        harness.until(lambda: not feed.read(1000, 1), timeout=10)
