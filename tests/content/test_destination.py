import os

import pytest

from mwncast_node.content import disk
from mwncast_node.errors import InputError, TransferError


def begin(bench, **options):
    """A store that has dealt with the manifest, and has nothing else."""
    offer, data = bench.content()
    store = bench.store(offer, **options)
    store.write(0, data[: offer.manifest])
    bench.until(lambda: not store.backlog)
    return store, data


@pytest.mark.parametrize("overwrite", [False, True])
def test_identical_files_are_left_alone(bench, shape, overwrite):
    count = bench.transfer().written
    before = disk.stamp((bench.out / "z").stat())
    bench.make({"t/new": 7})
    store, data = begin(bench, overwrite=overwrite)
    store.poll()
    sent = bench.finish(store, data)
    assert sent == (300_000 if overwrite else 0) + 7 + 32 * (count + 1)
    assert (store.written, store.left_alone, len(store.files)) == (1, count, count + 1)
    assert disk.stamp((bench.out / "z").stat()) == before
    bench.assert_exact()


def test_a_file_of_another_size_is_refused_on_the_manifest_alone(bench, shape):
    bench.out.mkdir()
    (bench.out / "z").write_bytes(b"mine")
    store, _ = begin(bench)
    with pytest.raises(InputError, match=r"out/z exists .*--overwrite"):
        bench.until(store.poll)
    assert os.listdir(bench.out) == ["z"]


def test_a_different_file_of_the_same_size_is_kept_until_overwrite(bench, shape):
    mine = bytes((bench.src / "z").stat().st_size)
    bench.out.mkdir()
    (bench.out / "z").write_bytes(mine)
    with pytest.raises(InputError, match=r"out/z exists .*--overwrite"):
        bench.transfer()
    assert bench.visible() == ["z"] and (bench.out / "z").read_bytes() == mine
    bench.transfer(overwrite=True)
    bench.assert_exact()


def test_a_file_that_appears_meanwhile_is_not_overwritten_and_nothing_is_lost(bench, shape):
    store, data = begin(bench)
    mine = bytes((bench.src / "z").stat().st_size)
    (bench.out / "z").write_bytes(mine)
    with pytest.raises(InputError, match="--overwrite"):
        bench.finish(store, data)
    assert (bench.out / "z").read_bytes() == mine
    assert bench.finish(bench.store(bench.opened[0].offer, overwrite=True), data) == len(data) - 300_000
    bench.assert_exact()


def test_a_file_that_was_counted_on_and_then_changes_is_an_error(bench):
    bench.make({"a": 100})
    bench.transfer()
    bench.make({"b": 100})
    store, data = begin(bench)
    bench.wait_for(store, lambda: store.hashed == 100)
    (bench.out / "a").unlink()
    with pytest.raises(TransferError, match="a changed during the transfer"):
        bench.finish(store, data)


def test_a_tree_merges_into_a_folder_and_removes_nothing(bench):
    bench.make({"t/a": 1, "t/sub/b": 2})
    (bench.out / "t").mkdir(parents=True)
    (bench.out / "t/mine").write_bytes(b"mine")
    (bench.out / "t/sub").write_bytes(b"a file in a folder's way")
    with pytest.raises(InputError, match="t/sub exists"):
        bench.transfer()
    bench.transfer(overwrite=True)
    assert (bench.out / "t/mine").read_bytes() == b"mine"
    assert bench.picture(bench.src).items() < bench.picture(bench.out).items()


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(("link", "target"), [("t", "."), ("t/sub", "."), ("t/a", "a"), ("t/a", "absent")])
def test_nothing_goes_through_a_symlink(bench, tmp_path, link, target, late):
    bench.make({"t/a": 4, "t/sub/a": 4})
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "a").write_bytes(b"mine")
    before = bench.picture(outside)
    store, data = begin(bench, overwrite=True) if late else (None, None)
    (bench.out / link).parent.mkdir(parents=True, exist_ok=True)
    (bench.out / link).symlink_to(outside / target)
    with pytest.raises(InputError, match=f"{link} is a symlink"):
        bench.finish(store, data) if late else bench.transfer(overwrite=True)
    assert bench.picture(outside) == before


def test_state_is_not_kept_through_a_symlink(bench, shape):
    bench.out.mkdir()
    (bench.out / ".mwncast").symlink_to(bench.src)
    with pytest.raises(InputError, match="plain folder"):
        bench.transfer()


@pytest.mark.parametrize(("make", "fault"), [(os.mkdir, "a folder"), (os.mkfifo, "a special file")])
def test_overwrite_replaces_only_files(bench, make, fault):
    bench.make({"z\x1b[2J": 0})
    bench.out.mkdir()
    make(bench.out / "z\x1b[2J")
    with pytest.raises(InputError, match=rf"z\\x1b\[2J is {fault}"):
        bench.transfer(overwrite=True)


def test_a_stray_in_a_staged_folder_is_not_carried_into_place(bench):
    bench.make({"t/a": 1, "t/b": 1})
    store, data = begin(bench)
    (bench.states()[0] / "0/stray").touch()
    with pytest.raises(TransferError, match="should hold 2 names and holds 3"):
        bench.finish(store, data)
    assert bench.visible() == []


@pytest.mark.parametrize("portable", ["0", "1"])
def test_a_move_replaces_only_when_told_to(tmp_path, monkeypatch, portable):
    monkeypatch.setenv("MWNCAST_PORTABLE", portable)
    (tmp_path / "new").write_text("new")
    (tmp_path / "old").write_text("old")
    fd = os.open(tmp_path, os.O_RDONLY)
    with pytest.raises(FileExistsError):
        disk.move((fd, b"new"), (fd, b"old"), replace=False)
    disk.move((fd, b"new"), (fd, b"old"), replace=True)
    os.close(fd)
    assert (tmp_path / "old").read_text() == "new"
