import os
import random
import shutil
import threading
from hashlib import sha256
from pathlib import Path

import pytest

from mwncast_node.content import manifest
from mwncast_node.content.send.reader import FileReader
from mwncast_node.errors import InputError, TransferError


def test_content_is_manifest_then_bytes_then_digests(harness):
    harness.make({"t/b": b"second", "t/a": b"first", "t/c": b""})
    offer, data = harness.content()
    digests = [sha256(part).digest() for part in (b"first", b"second", b"")]
    assert data[offer.manifest :] == b"firstsecond" + b"".join(digests)
    assert (offer.size, offer.payload, offer.label) == (len(data), 11, "t")
    assert harness.opened[0].digests() == {f"t/{n}": d.hex() for n, d in zip("abc", digests, strict=True)}


def test_any_range_can_be_read_again(harness, shape):
    offer, data = harness.content()
    rng = random.Random(1)
    for edge in (0, offer.manifest, offer.manifest + 70_000, offer.manifest + offer.payload, offer.size):
        for _ in range(40):
            start, length = max(edge + rng.randint(-99, 99), 0), rng.choice([0, 1, 150, 400_000])
            assert harness.opened[0].read(start, length) == data[start : start + length]


def test_sending_need_not_wait_for_the_hash(harness, monkeypatch):
    harness.make({"f": b"bytes"})
    allowed, hash_files = threading.Event(), FileReader._hash_files
    monkeypatch.setattr(FileReader, "_hash_files", lambda feed: allowed.wait(60) and hash_files(feed))
    feed = harness.feed()
    assert (feed.read(feed.offer.manifest, 99), feed.digests()) == (b"bytes", {})
    allowed.set()
    harness.until(lambda: feed.read(feed.offer.manifest, 99) == b"bytes" + sha256(b"bytes").digest())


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
    for step in (feed.check, lambda: feed.read(offer.manifest, 200)):
        with pytest.raises(TransferError, match=r"moving\\x1b"):
            step()


def test_a_small_file_that_changes_after_hashing_is_never_sent_mixed(harness):
    harness.make({"f": b"old bytes"})
    feed = harness.feed()
    harness.until(feed.digests)
    (harness.src / "f").write_bytes(b"newer bytes")
    assert feed.read(feed.offer.manifest, 99) == b"old bytes" + sha256(b"old bytes").digest()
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
