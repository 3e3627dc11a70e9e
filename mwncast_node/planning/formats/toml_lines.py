"""What tomllib does not tell: the line that a value is on, and whether a text is safe to hand it."""

import re
import tomllib
from collections.abc import Iterator

KeyPath = tuple[str | int, ...]
"""The keys and indexes that lead to a value."""

_STRING = r'''"""(?:[^"\\]|\\.|"(?!""))*+"{3,5}|\'\'\'.*?\'{3,5}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+\''''
_TOKEN = re.compile(rf"""#[^\n]*|{_STRING}|[^\s\[\]{{}},=#"']++|\S|\n""", re.DOTALL)
# Closing quotes are optional, so that an open one is not searched to its end again and again.
_TEXT = re.compile(r"""#[^\n]*+|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?""")
_DEEP_KEY = re.compile(r"\.(?:[^.,=\n]{0,2000}+\.){8}")


def has_deep_key(text: str) -> bool:
    """tomllib takes time and memory by the square of a dotted key's length."""
    return _DEEP_KEY.search(_TEXT.sub("", text)) is not None


def place_of(error: tomllib.TOMLDecodeError, text: str) -> tuple[str, int]:
    """An error's cause and line. Before Python 3.14 they are not attributes, and only its text has them."""
    last = text.rstrip().count("\n") + 1
    if hasattr(error, "msg") and hasattr(error, "lineno"):
        return error.msg[:100], min(error.lineno, last)
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
    return (found[1][:100], int(found[2])) if found else (str(error)[:100], last)


def line_of(text: str, key_path: KeyPath) -> int:
    """The line of a value in valid TOML, or failing that of the nearest thing that holds it."""
    depth, offset = 0, 0
    for found, start in _key_paths(text):
        shared = min(len(found), len(key_path))
        if shared > depth and found[:shared] == key_path[:shared]:
            depth, offset = shared, start
            if depth == len(key_path):
                break
    return text.count("\n", 0, offset) + 1


def _key_paths(text: str) -> Iterator[tuple[KeyPath, int]]:
    tables: dict[KeyPath, int] = {}
    # The open arrays and inline tables, under the current [table]. An array's entry counts its items.
    holders: list[tuple[KeyPath, int | None]] = [((), None)]
    key: list[str] = []
    value: KeyPath | None = None
    in_header = 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        holder, index = holders[-1]
        if token[0] == "#":
            continue
        if token in "\n,":
            if index is not None and token == ",":
                holders[-1] = (holder, index + 1)
            key, value = [], None
        elif token == "[" and len(holders) == 1 and value is None:
            in_header += 1
        elif token == "]" and in_header:
            table = _keys(key)
            if in_header == 2:
                tables[table] = tables.get(table, -1) + 1
                table = (*table, tables[table])
            holders, in_header = [(table, None)], 0
            yield table, match.start()
        elif token in "]}":
            holders = holders[:-1] or holders
        elif token == "=":
            value = (*holder, *_keys(key))
            yield value, match.start()
        elif index is None and value is None:
            key.append(token)
        else:
            here = value or holder if index is None else (*holder, index)
            yield here, match.start()
            if token in "[{":
                holders.append((here, 0 if token == "[" else None))
                key, value = [], None


def _keys(tokens: list[str]) -> KeyPath:
    if len(tokens) == 1 and tokens[0].isidentifier():
        return (tokens[0],)
    keys, level = [], tomllib.loads(f"{' '.join(tokens) or '_'} = 0")
    while isinstance(level, dict):
        ((key, level),) = level.items()
        keys.append(key)
    return tuple(keys)
