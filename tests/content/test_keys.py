import os
import stat
import threading

import pytest

from mwncast_node.content.keys import load_key, make_key
from mwncast_node.errors import InputError

KEY = bytes(range(200, 232))
LINE = f"mwncast-key-1 {KEY.hex()}"


def test_a_new_key_is_private_and_reads_back(tmp_path):
    first, second = make_key(tmp_path / "a"), make_key(tmp_path / "b")
    assert load_key(tmp_path / "a") == first != second and len(first) == 32
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == 0o600


def test_a_key_is_never_replaced_nor_written_through_a_link(tmp_path):
    key = make_key(tmp_path / "a")
    (tmp_path / "link").symlink_to(tmp_path / "elsewhere")
    for name in ("a", "link"):
        with pytest.raises(InputError, match="exists already"):
            make_key(tmp_path / name)
    assert load_key(tmp_path / "a") == key and not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize(
    "saved",
    [
        LINE.encode(),
        f"{LINE}\r\n".encode("utf-8-sig"),
        f"{LINE}\r\n".encode("utf-16"),
        LINE.encode("utf-16-be"),
        LINE.upper().encode(),
        f"# clé du site\n\n  {LINE}  \n\n".encode("cp1252"),
        f'"{LINE}"'.encode(),
        LINE.replace(" ", "\n").encode(),
        LINE.replace(" ", "\xa0").encode(),
        f"{LINE}\n{LINE}\n".encode(),
    ],
    ids=[
        "bare",
        "BOM",
        "UTF-16",
        "no BOM",
        "capitals",
        "comment",
        "quoted",
        "wrapped",
        "NBSP",
        "pasted twice",
    ],
)
def test_a_key_reads_however_it_was_saved(tmp_path, saved):
    (tmp_path / "key").write_bytes(saved)
    assert load_key(tmp_path / "key") == KEY


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a key file"),
        ("hunter2", "not a key file"),
        (KEY.hex(), "not a key file"),
        (LINE[:-1], "not a key file"),
        (LINE + "0", "not a key file"),
        (LINE.replace("-1 ", "-2 "), "not a key file"),
        (f"{LINE}\n{LINE[:-1]}0\n", "more than one key"),
    ],
)
def test_anything_else_is_refused_without_showing_it(tmp_path, text, cause):
    (tmp_path / "key").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        load_key(tmp_path / "key")
    assert KEY.hex()[:16] not in str(refusal.value)


def test_the_key_in_place_of_its_file_stays_out_of_the_message():
    with pytest.raises(InputError, match=r"not the key itself$"):
        load_key(LINE)


def test_a_key_may_come_late_through_a_pipe():
    reading, writing = os.pipe()
    threading.Timer(0.05, lambda: (os.write(writing, LINE.encode()), os.close(writing))).start()
    assert load_key(f"/dev/fd/{reading}") == KEY
    os.close(reading)
