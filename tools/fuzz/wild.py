"""Turns a fuzzer's bytes into values that fit a frame's declared types, and are otherwise wild."""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect as types

Item = TypeVar("Item")
_LARGEST = (1 << 64) - 1
_ODD_TEXT = ("", "s", "r1", "r2", "r3", "r1#2", "\x1b[2J\n", "\0", "{0}%s[/b]", "界" * 128, "n" * 128)


class Choices:
    """Reads decisions off the input, and zeros once that is used up."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def left(self) -> bool:
        return self._at < len(self._data)

    def take(self, length: int) -> bytes:
        self._at += length
        return self._data[self._at - length : self._at].ljust(length, b"\0")

    def below(self, limit: int) -> int:
        return int.from_bytes(self.take(((limit - 1).bit_length() + 7) // 8)) % limit

    def pick(self, items: Sequence[Item]) -> Item:
        return items[self.below(len(items))]


def bend(value: Any, choices: Choices, known: Sequence[int]) -> Any:
    """A structure as msgpack rows, with a few fields changed. `known` are numbers that mean something."""
    row = msgspec.to_builtins(value, builtin_types=(bytes,))
    for _ in range(choices.below(5)):
        row = _Bender(choices, known).change(_type_of(type(value)), row)
    return row


@cache
def _type_of(kind: type) -> types.Type:
    return types.type_info(kind)


class _Bender:
    def __init__(self, choices: Choices, known: Sequence[int]) -> None:
        self._choices, self._known = choices, known

    def change(self, kind: Any, old: Any) -> Any:
        """`old` with one part changed. With no `old`, the whole value is made up."""
        choices = self._choices
        match kind:
            case types.StructType() | types.NamedTupleType():
                tag = [] if getattr(kind, "tag", None) is None else [kind.tag]
                return tag + self._fields([field.type for field in kind.fields], old and old[len(tag) :])
            case types.TupleType():
                return self._fields(kind.item_types, old)
            case types.UnionType():
                tagged = [one for one in kind.types if old and getattr(one, "tag", None) is not None]
                if same := [one for one in tagged if one.tag == old[0]]:
                    return self.change(same[0], old)
                return self.change(choices.pick(kind.types), None)
            case types.VarTupleType() | types.ListType():
                return self._items(kind, list(old or ()))
            case types.IntType():
                low = -(1 << 63) if kind.ge is None else kind.ge
                return self._number(low, _LARGEST if kind.le is None else kind.le, old or 0)
            case types.BoolType():
                return bool(choices.below(2)) if old is None else not old
            case types.EnumType():
                return choices.pick(list(kind.cls)).value
            case types.LiteralType():
                return choices.pick(kind.values)
            case types.StrType():
                return choices.pick(_ODD_TEXT)[: kind.max_length].ljust(kind.min_length or 0)
            case types.BytesType():
                return self._bytes(kind, old or b"")
            case types.NoneType():
                return None
        raise NotImplementedError(f"the fuzzer cannot make a {kind}")

    def _fields(self, kinds: Sequence[Any], old: Sequence[Any] | None) -> list[Any]:
        if not old:
            return [self.change(kind, None) for kind in kinds]
        # A structure within has more that can go wrong than a number has.
        nested = [at for at, value in enumerate(old) if isinstance(value, list | tuple) and value]
        at = self._choices.pick([*range(len(kinds)), *nested * 3])
        return [*old[:at], self.change(kinds[at], old[at]), *old[at + 1 :]]

    def _items(self, kind: Any, items: list[Any]) -> list[Any]:
        choices = self._choices
        at, how = choices.below(len(items) + 1), choices.below(6)
        if at == len(items):
            items += [self.change(kind.item_type, None)] * (1 if how else kind.max_length or 256)
        else:
            items[at : at + 1] = [self.change(kind.item_type, items[at])] if how else []
        return items[: kind.max_length]

    def _number(self, low: int, high: int, old: int) -> int:
        choices = self._choices
        step = 1 << choices.below(high.bit_length() + 1)
        near = choices.pick((old, old, old + step, old + step, old - step, step, low, high, None))
        near = choices.pick(self._known) if near is None else near
        return max(low, min(near + choices.pick((0, 0, 1, -1, 7, -7)), high))

    def _bytes(self, kind: Any, old: bytes) -> bytes:
        choices = self._choices
        if choices.below(2):
            length = self._number(kind.min_length or 0, kind.max_length or 2048, len(old))
            return old[:length].ljust(length, choices.take(1))
        # A packet's header is in its first bytes.
        at = choices.below(12)
        return (old[:at] + choices.take(2) + old[at + 2 :])[: len(old)].ljust(kind.min_length or 0)
