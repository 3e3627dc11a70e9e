"""Topologies in TOML: the links, and the settings and timed events that a table cannot hold."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mwncast_node.errors import InputError
from mwncast_node.planning.formats.collector import FieldError, LinkCollector, parse_prp, quoted
from mwncast_node.planning.formats.detect import read_foreign
from mwncast_node.planning.formats.encoding import check_size, decode, read_file
from mwncast_node.planning.formats.tables import read_table
from mwncast_node.planning.formats.toml_lines import KeyPath, has_deep_key, line_of, place_of
from mwncast_node.planning.model import MAX_CHANNELS, Conditions, LinkChange
from mwncast_node.units import parse_duration

MAX_TOML_BYTES = 16 << 20
MAX_EVENTS = 10_000
MAX_BURST = 10_000
MAX_DELAY = 10.0
MAX_TIME = 1e6

_KEYS = ("source", "channels", "no_relay", "nodes", "links", "burst", "delay", "jitter", "events")
_LINK = ("from", "to", "prp")


class TomlForm:
    """Reads the whole text when made. The nodes and links go `into` the collector."""

    def __init__(self, text: str, file: str, into: LinkCollector) -> None:
        check_size(len(text), MAX_TOML_BYTES, file)
        self._text = re.sub(r"\r\n?", "\n", text)
        self._file, self._into = file, into
        self._key_path: KeyPath = ()
        """What is being read, for the line in a message."""
        self._top = self._parse()
        try:
            self._check_keys(self._top, (), _KEYS)
            for name in self._items("nodes", '["s", "r1"]'):
                into.declare(self._name(name))
            self._read_links()
            self.source = self._node(self._get("source")) if "source" in self._top else None
            self.channels = self._channels()
            self.no_relay = frozenset(map(self._node, self._items("no_relay", '["r1", "r2"]')))
            self.conditions = self._conditions()
        except FieldError as fault:
            raise fault.at(file, line_of(self._text, self._key_path)) from None

    def _parse(self) -> dict[str, Any]:
        if has_deep_key(self._text):
            raise InputError(f"{self._file}: not valid TOML for a topology: a key has too many dots")
        try:
            # A pasted code fence is blanked, not removed, so that the lines keep their numbers.
            self._text = re.sub(r"(?m)^```\w*$", "", self._text)
            return tomllib.loads(self._text)
        except RecursionError:
            raise InputError(f"{self._file}: not valid TOML for a topology: nested too deeply") from None
        except tomllib.TOMLDecodeError as error:
            cause, line = place_of(error, self._text)
            shown = self._text.split("\n", line)[line - 1].strip()
            raise FieldError(f"not valid TOML: {cause}, in {quoted(shown)}").at(self._file, line) from None
        except ValueError:
            raise InputError(f"{self._file}: not valid TOML: a number has too many digits") from None

    def _get(self, *key_path: str | int) -> Any:
        self._key_path = key_path
        value: Any = self._top
        for step in key_path:
            value = value[step]
        return value

    def _items(self, key: str, example: str) -> Iterator[Any]:
        if key in self._top:
            if not isinstance(self._get(key), list):
                raise FieldError(f"{key} must be a list, such as {example}")
            for at in range(len(self._top[key])):
                yield self._get(key, at)

    def _check_keys(self, table: dict[str, Any], key_path: KeyPath, known: Sequence[str]) -> None:
        for key in table:
            if key not in known:
                self._key_path = (*key_path, key)
                if key_path and key in _KEYS:
                    raise FieldError(f"{key} must come above the first [[{key_path[0]}]]")
                raise FieldError(f"unknown key {quoted(key)}; the keys here are {', '.join(known)}")

    def _read_links(self) -> None:
        if "links" not in self._top:
            raise InputError(f'{self._file} has no links: add links = "table.csv", or list them')
        if isinstance(table := self._get("links"), str):
            path = Path(self._file).parent / table.strip()
            try:
                text = decode(read_file(path), str(path))
            except InputError as error:
                raise FieldError(error) from None
            if not read_foreign(text, str(path), self._into):
                read_table(text, str(path), self._into)
            return
        for link in self._items("links", '[["s", "r1", 0.7]], or the name of a table file'):
            key_path, steps = self._key_path, _LINK if isinstance(link, dict) else (0, 1, 2)
            if isinstance(link, dict):
                self._check_keys(link, key_path, _LINK)
            if not isinstance(link, list | dict) or len(link) != 3:
                raise FieldError('a link needs from, to and prp, such as ["s", "r1", 0.7]')
            ends = [self._into.node(self._name(self._get(*key_path, step))) for step in steps[:2]]
            self._into.link(ends[0], ends[1], self._prp(self._get(*key_path, steps[2])))

    def _channels(self) -> int | None:
        if "channels" not in self._top:
            return None
        count = self._number("channels", self._get("channels"), 1, MAX_CHANNELS)
        if not count.is_integer():
            raise FieldError(f"channels must be a whole number, not {count}")
        return int(count)

    def _conditions(self) -> Conditions:
        burst = self._number("burst", self._get("burst"), 1, MAX_BURST) if "burst" in self._top else 1.0
        delay, jitter = (
            self._seconds(key, self._get(key), MAX_DELAY) if key in self._top else 0.0
            for key in ("delay", "jitter")
        )
        changes: dict[tuple[float, str, str], float] = {}
        lives: dict[str, dict[str, float]] = {"dies": {}, "joins": {}}
        for count, event in enumerate(self._items("events", '[{at = 2, dies = "r1"}]')):
            if count == MAX_EVENTS:
                raise FieldError(f"there are more events than the limit of {MAX_EVENTS:,}")
            key_path = self._key_path
            if isinstance(event, dict):
                self._check_keys(event, key_path, ("at", *lives, *_LINK, "one_way"))
            keys = set(event) if isinstance(event, dict) else set()
            if keys not in ({"at", "dies"}, {"at", "joins"}) and keys - {"one_way"} != {"at", *_LINK}:
                raise FieldError("an event needs at, and one of: dies; joins; from, to and prp")
            at = self._seconds("at", self._get(*key_path, "at"), MAX_TIME)
            if "prp" in keys:
                self._change(key_path, at, changes)
            else:
                self._join_or_death(key_path, at, "dies" if "dies" in keys else "joins", lives)
        changed = tuple(LinkChange(*when, prp) for when, prp in changes.items())
        return Conditions(burst, delay, jitter, changed, lives["dies"], lives["joins"])

    def _change(self, key_path: KeyPath, at: float, changes: dict[tuple[float, str, str], float]) -> None:
        sender, receiver = (self._node(self._get(*key_path, end)) for end in ("from", "to"))
        if sender == receiver:
            raise FieldError("a link joins two different nodes")
        one_way = "one_way" in self._get(*key_path) and self._get(*key_path, "one_way")
        if not isinstance(one_way, bool):
            raise FieldError(f"one_way must be true or false, not {quoted(one_way)}")
        prp = self._prp(self._get(*key_path, "prp"))
        for ends in [(sender, receiver)] if one_way else [(sender, receiver), (receiver, sender)]:
            if changes.setdefault((at, *ends), prp) != prp:
                raise FieldError(
                    f"the link from {quoted(ends[0])} to {quoted(ends[1])} gets two PRPs at {at:g} s"
                )

    def _join_or_death(
        self, key_path: KeyPath, at: float, verb: str, lives: dict[str, dict[str, float]]
    ) -> None:
        node = self._node(self._get(*key_path, verb))
        if lives[verb].setdefault(node, at) != at:
            raise FieldError(f"{quoted(node)} {verb} twice")
        if all(node in times for times in lives.values()) and lives["dies"][node] <= lives["joins"][node]:
            raise FieldError(
                f"{quoted(node)} must join before it dies; for an outage, change its links instead"
            )

    def _node(self, value: object) -> str:
        if (node := self._into.find(self._name(value))) is None:
            raise FieldError(f"{quoted(value)} is not a node of any link")
        return node

    @staticmethod
    def _name(value: object) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int):
            raise FieldError(f"a node's name must be text in quotes, not {_shown(value)}")
        return value if isinstance(value, str) else _shown(value)

    @staticmethod
    def _prp(value: object) -> float:
        if isinstance(value, float) and 0 < value <= 1:
            return value
        return parse_prp(value if isinstance(value, str) else _shown(value))

    @staticmethod
    def _number(key: str, value: object, low: float, high: float) -> float:
        if isinstance(value, str) and re.fullmatch(r"\s*\d{1,15}(\.\d{1,15})?\s*", value):
            value = float(value)
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise FieldError(f"{key} must be a number from {low:,.0f} to {high:,.0f}, not {_shown(value)}")
        return float(value)

    def _seconds(self, key: str, value: object, most: float) -> float:
        try:
            seconds = parse_duration(value[:40], key) if isinstance(value, str) else value
            return self._number(key, seconds, 0, most)
        except (InputError, FieldError):
            wanted = f'from 0 to {most:,.0f} seconds, such as 0.02 or "20ms"'
            raise FieldError(f"{key} must be {wanted}, not {_shown(value)}") from None


def _shown(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    if isinstance(value, int) and abs(value) > 1 << 64:
        raise FieldError("the number is too large")
    return quoted(value) if isinstance(value, str) else str(value).lower()
