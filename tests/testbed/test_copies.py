"""The testbed's own check of a copy, which must be able to fail."""

import hashlib
import shutil

import pytest

from mwncast_node.errors import InputError
from mwncast_node.lab.testbed.copies import Original


@pytest.fixture
def original(tmp_path):
    (tmp_path / "tree" / "empty").mkdir(parents=True)
    (tmp_path / "tree" / "a").write_bytes(b"one")
    (tmp_path / "tree" / "b").write_bytes(b"two")
    return Original([tmp_path / "tree"])


@pytest.fixture
def copy(tmp_path, original):
    return shutil.copytree(tmp_path / "tree", tmp_path / "copy" / "tree").parent


def test_a_right_copy_has_the_digest_of_its_sha256sum_lines(original, copy):
    one, two = (hashlib.sha256(data).hexdigest() for data in (b"one", b"two"))
    expected = hashlib.sha256(f"{one}  tree/a\n{two}  tree/b\n".encode()).hexdigest()
    assert original.inspect(copy) == (expected, None)


def link_to_the_original(tree):
    (tree / "a").unlink()
    (tree / "a").symlink_to(tree.parents[1] / "tree" / "a")


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda tree: (tree / "a").write_bytes(b"onE"), "has wrong bytes in tree/a"),
        (lambda tree: (tree / "b").unlink(), "lacks tree/b"),
        (lambda tree: (tree / "empty").rmdir(), "lacks tree/empty"),
        (lambda tree: (tree / "c").touch(), "has what was not sent: tree/c"),
        (link_to_the_original, "has wrong bytes in tree/a"),
    ],
)
def test_a_spoiled_copy_is_found_out(original, copy, spoil, fault):
    spoil(copy / "tree")
    assert original.inspect(copy)[1] == fault


def test_an_earlier_copy_that_differs_needs_overwrite(original, copy):
    original.check_destination(copy, overwrite=False)
    (copy / "tree" / "a").write_bytes(b"mine")
    with pytest.raises(InputError, match="give --overwrite"):
        original.check_destination(copy, overwrite=False)
    original.check_destination(copy, overwrite=True)


def test_moving_a_copy_into_place_keeps_the_users_other_files(original, copy, tmp_path):
    kept = tmp_path / "out" / "tree" / "notes"
    kept.parent.mkdir(parents=True)
    kept.write_text("mine")
    original.move_into_place(copy, tmp_path / "out")
    assert sorted(path.name for path in kept.parent.iterdir()) == ["a", "b", "empty", "notes"]
