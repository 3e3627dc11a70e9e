import errno
import os
import random
import threading
from hashlib import sha256

import pytest

from mwncast_node.content import disk
from mwncast_node.content.receive import spool
from mwncast_node.content.receive.store import prepare_out
from mwncast_node.content.receive.writer import MAX_TRIES
from mwncast_node.errors import InputError, TransferError
from mwncast_node.protocol.storage import Kind, Offer
from tests.trees import AWKWARD


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize("size", [0, 1, 1399, 1400, 1401, 2**20 - 1, 2**20, 2**21 + 1])
def test_sizes_at_the_edges_arrive_exact(bench, size):
    bench.make({"f": size})
    store = bench.transfer()
    bench.assert_exact()
    assert store.files == {"f": sha256((bench.src / "f").read_bytes()).hexdigest()}
    assert (store.written, store.left_alone, store.backlog) == (1, 0, 0)


@pytest.mark.parametrize("portable", ["0", "1"])
def test_an_awkward_tree_arrives_identical(bench, monkeypatch, portable):
    monkeypatch.setenv("MWNCAST_PORTABLE", portable)
    if portable == "1":
        monkeypatch.setattr(disk, "_libc_call", None)
        monkeypatch.setattr(os, "sync", lambda: None)
    bench.make({f"{outer}/{inner}": n for outer in AWKWARD for n, inner in enumerate(AWKWARD)})
    bench.make({"t/hollow/er": None, "t/run": 5, "t/.mwncast/x": 1, "top": 3, "0": 2})
    (bench.src / "t/run").chmod(0o755)
    for n, name in enumerate(["t/run", "t/hollow", "t", "top"]):
        os.utime(bench.src / name, ns=(0, (n - 1) * 1_234_567_891_234))
    assert bench.transfer().files == bench.opened[0].digests()
    bench.assert_exact()


@pytest.mark.parametrize("files", [{"d/e": None}, {"d/e/only": 9, "d/hollow": None}, {"a": 0, "b": 0}])
def test_trees_with_next_to_nothing_in_them(bench, files):
    bench.make(files)
    bench.transfer()
    bench.assert_exact()


def test_the_deepest_and_longest_path_arrives(bench, monkeypatch):
    monkeypatch.chdir(bench.src)
    deepest = "/".join(["n" * 14] * 255 + ["f" * 175])
    assert len(deepest) == 4000
    os.makedirs(os.path.dirname(deepest))
    for name in (deepest, "other"):
        with open(name, "w") as file:
            file.write("deep")
    bench.src = bench.src.relative_to(bench.src)
    bench.transfer()
    monkeypatch.chdir(bench.out)
    with open(deepest) as file:
        assert file.read() == "deep"


@pytest.mark.parametrize("seed", range(6))
def test_any_order_overlap_and_pace_arrives_exact(bench, shape, seed, monkeypatch):
    monkeypatch.setattr(spool, "SEGMENT_BYTES", 40_000)
    offer, data = bench.content()
    rng, store = random.Random(seed), bench.store(offer)
    for turn in range(120):
        start = rng.randrange(-50, offer.size + 50) if turn != 20 * seed else 0
        piece = (b"?" * 50 + data + b"?" * 9000)[start + 50 :][: rng.choice([1, 33, 1400, 9000])]
        store.write(start, piece)
        if turn % 40 == 0:
            bench.until(lambda: not store.backlog)
    lacking = offer.size - store.held.total
    assert bench.finish(store, data) == lacking
    bench.assert_exact()


def test_data_before_the_manifest_is_kept_and_each_byte_is_hashed_once(bench, shape):
    offer, data = bench.content()
    store = bench.store(offer)
    store.write(offer.manifest, data[offer.manifest :])
    bench.until(lambda: not store.backlog)
    assert not store.poll() and bench.visible() == []
    assert bench.finish(store, data) == offer.manifest
    assert store.hashed == offer.payload
    bench.assert_exact()


def test_data_in_order_is_never_read_back_and_a_file_is_renamed(bench, monkeypatch):
    bench.make({"f": 3_000_000})
    offer, data = bench.content()
    monkeypatch.setattr(disk, "load", None)
    store = bench.store(offer)
    for start in range(0, offer.size - 32, 1400):
        store.write(start, data[start : min(start + 1400, offer.size - 32)])
    bench.until(lambda: not store.backlog)
    staged = (bench.states()[0] / "data").stat()
    bench.finish(store, data)
    assert os.path.samestat(staged, (bench.out / "f").stat())


def test_wake_announces_the_end_and_backlog_counts_a_stalled_disk(bench, shape, monkeypatch):
    offer, data = bench.content()
    woken, allowed, write_at = threading.Event(), threading.Event(), disk.write_at
    monkeypatch.setattr(disk, "write_at", lambda *call: allowed.wait(60) and write_at(*call))
    store = bench.store(offer, wake=woken.set)
    store.write(0, data)
    store.write(0, data)
    assert (store.backlog, store.poll(), woken.is_set()) == (offer.size, False, False)
    allowed.set()
    assert woken.wait(60) and store.poll() and store.backlog == 0


@pytest.mark.parametrize("part", ["manifest", "payload", "digest"])
def test_only_what_was_corrupt_is_fetched_again(bench, shape, part):
    offer, data = bench.content()
    end, last = offer.size, (bench.src / "z").stat().st_size
    tail = offer.manifest + offer.payload
    store = bench.store(offer)
    store.write(0, flipped(data, {"manifest": 20, "payload": tail - 1, "digest": end - 1}[part]))
    again = offer.manifest if part == "manifest" else last + 32
    bench.wait_for(store, lambda: store.held.total == end - again)
    assert store.held.gaps(0, end)[0][0] == (0 if part == "manifest" else tail - last)
    assert bench.visible() == []
    assert bench.finish(store, data) == again
    bench.assert_exact()


def test_an_empty_files_corrupt_digest_is_fetched_again(bench):
    bench.make({"f": 0})
    offer, data = bench.content()
    store = bench.store(offer)
    store.write(0, flipped(data, offer.size - 1))
    assert bench.finish(store, data) == 32


@pytest.mark.parametrize(("at", "name"), [(20, "the list of files"), (-200, "z")])
def test_data_that_is_always_wrong_fails_and_places_nothing(bench, shape, at, name):
    offer, data = bench.content()
    with pytest.raises(TransferError, match=f"^{name} failed its SHA-256 check {MAX_TRIES} times"):
        bench.finish(bench.store(offer), flipped(data, at % len(data)))
    assert bench.visible() == []


@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, 2_000_000)])
def test_a_staged_file_harmed_under_a_running_store_is_not_placed(bench, harm):
    bench.make({"f": 100_000})
    offer, data = bench.content()
    store = bench.store(offer)
    store.write(0, data[:50_000])
    bench.until(lambda: not store.backlog)
    harm(bench.states()[0] / "data")
    bench.finish(store, data)
    bench.assert_exact()


def test_a_full_disk_is_a_clear_error_and_what_came_is_kept(bench, shape, monkeypatch):
    offer, data = bench.content()
    store = bench.store(offer)
    store.write(0, data[:150_000])
    bench.until(lambda: not store.backlog)
    pwrite = os.pwrite

    def full(fd, data, offset):
        if len(data) > 1000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(fd, data, offset)

    with monkeypatch.context() as patch, pytest.raises(TransferError, match="is full"):
        patch.setattr(os, "pwrite", full)
        bench.finish(store, data)
    assert bench.visible() == []
    assert bench.finish(bench.store(offer), data) == offer.size - 150_000 + offer.manifest
    bench.assert_exact()


def test_a_failed_sync_places_nothing(bench, shape, monkeypatch):
    def broken(fd):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", broken)
    with pytest.raises(TransferError, match="Input/output error"):
        bench.transfer()
    assert bench.visible() == []


def test_an_offer_that_cannot_fit_is_refused_at_once(bench):
    with pytest.raises(TransferError, match="not enough free space"):
        bench.store(Offer(Kind.FILES, 2**50 + 132, 100, 2**50, bytes(16)))
    assert os.listdir(bench.out) == []


def test_files_already_there_need_no_space(bench, monkeypatch):
    bench.make({"f": 100_000})
    bench.transfer()
    monkeypatch.setattr(os, "statvfs", lambda fd: os.statvfs_result((4096, 4096, 999, 2, 2, 9, 9, 9, 0, 255)))
    assert bench.transfer().left_alone == 1
    bench.make({"g": 100_000})
    with pytest.raises(TransferError, match=r"102 kB needed, 8\.19 kB free"):
        bench.transfer()


def test_no_descriptor_or_thread_outlives_a_store(bench, shape):
    offer, data = bench.content()
    bench.opened[0].close()
    before = len(os.listdir("/dev/fd")), set(threading.enumerate())
    bench.store(offer).close()
    bench.finish(bench.store(offer), data)
    bench.opened[-1].close()
    assert len(os.listdir("/dev/fd")) <= before[0] and set(threading.enumerate()) <= before[1]


def test_prepare_out_makes_the_folder_or_says_why_not(tmp_path):
    prepare_out(tmp_path / "new/out")
    assert os.listdir(tmp_path / "new/out") == []
    (tmp_path / "file").touch()
    (tmp_path / "new/.mwncast").symlink_to(tmp_path)
    for name, fault in {"file": "not a folder", "file/x": "Not a dir", "new": "plain", "\0": "null"}.items():
        with pytest.raises(InputError, match=fault):
            prepare_out(tmp_path / name)
