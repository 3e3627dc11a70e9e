"""From a path to text: bounded reading, and whatever encoding the file was saved in."""

import codecs
import os
import re
import stat
from pathlib import Path
from typing import BinaryIO

from mwncast_node.errors import InputError

MAX_BYTES = 64 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_DECLARED = re.compile(rb'"?#[ \t]*(?:en)?coding[ \t]*[:=][ \t]*([\w.-]{1,40})', re.IGNORECASE)
# An editor that saves in another form of Unicode leaves this as it was, so those are told by their bytes.
_XML_DECLARED = re.compile(rb"<\?xml[^>]{1,80}encoding=.(?!utf)([\w.-]{1,40})", re.IGNORECASE)
_INVALID_UTF8 = re.compile("[\udc80-\udcff]")
_OTHER_SURROGATE = re.compile("[\ud800-\udc7f\udd00-\udfff]")
_WESTERN_LETTERS = "À-ÖØ-öø-ÿŒœŠšŽž"
_NOT_WESTERN = re.compile(
    f"[^ -~\xa0°ºª’–—{_WESTERN_LETTERS}]|[{_WESTERN_LETTERS}]{{3}}|[a-z][À-ÞŒŠŽ]|^[^A-Za-z]*$"
)


def read_file(path: str | Path) -> bytes:
    try:
        # Opening a pipe would wait for a writer, and a device may never end.
        if not stat.S_ISREG(mode := os.stat(path).st_mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a pipe, socket or device"
            raise InputError(f"{path} is {kind}, not a topology file")
        with open(path, "rb") as file:
            return read_stream(file, str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be a file's name here") from None


def read_stream(stream: BinaryIO, name: str) -> bytes:
    data = stream.read(MAX_BYTES + 1)
    check_size(len(data), MAX_BYTES, name)
    return data


def check_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise InputError(f"{name} is over the limit of {limit >> 20} MiB for such a file")


def decode(data: bytes, name: str) -> str:
    """Bytes that are not UTF-8 stay as surrogates: in a title or a note they do no harm."""
    check_size(len(data), MAX_BYTES, name)
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}")
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except LookupError:
        raise InputError(f"{name}, line 1: there is no text encoding called {encoding}") from None
    except ValueError:
        raise InputError(f"{name} is marked as {encoding}, but is damaged or in another encoding") from None
    # Old DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if not text or text.isspace():
        raise InputError(f"{name} is empty")
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Escape codecs are Python's own, and some take quadratic time.
    found = _DECLARED.match(data) or _XML_DECLARED.match(data)
    if found and not re.search(rb"(?i)escape|puny|idna", found[1]):
        return found[1].decode()
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + min(len(data), 400) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def has_invalid_utf8(text: str) -> bool:
    return _INVALID_UTF8.search(text) is not None


def as_cp1252(text: str) -> str:
    """Read a cell that was not UTF-8 as Windows-1252."""
    return _OTHER_SURROGATE.sub("?", text).encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def looks_like_cp1252(text: str) -> bool:
    """Other scripts read as Windows-1252 come out as runs of accented letters and signs."""
    return _NOT_WESTERN.search(text) is None
