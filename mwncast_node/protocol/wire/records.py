"""Records of one fixed layout, read many at a time: a Python step for each would cost more than coding."""

from collections.abc import Iterable
from functools import lru_cache
from struct import Struct
from typing import Any

_ROWS = 64


def columns(layout: str, blocks: Iterable[bytes | memoryview]) -> list[list[Any]]:
    """Each field of the records that lie back to back in the blocks. `layout` is as for `struct`."""
    size, fields = _shape(layout)
    flat: list[Any] = []
    for block in blocks:
        for at in range(0, len(block), _ROWS * size):
            flat += _repeated(layout, min(_ROWS, (len(block) - at) // size)).unpack_from(block, at)
    return [flat[field::fields] for field in range(fields)]


def uniform(column: list[Any], value: object) -> bool:
    return column.count(value) == len(column)


@lru_cache(maxsize=16)
def _shape(layout: str) -> tuple[int, int]:
    one = _repeated(layout, 1)
    return one.size, len(one.unpack(bytes(one.size)))


@lru_cache(maxsize=4 * _ROWS)
def _repeated(layout: str, rows: int) -> Struct:
    return Struct(">" + layout * rows)
