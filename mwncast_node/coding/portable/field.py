"""Arithmetic on rows of bytes. Addition is exclusive or; multiplication by one factor is a translation."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from mwncast_node.coding.reference import PRODUCTS

Term: TypeAlias = tuple[int, bytes]
"""A factor, and the row that it multiplies."""

TIMES = [bytes(row) for row in PRODUCTS]
INVERSE = [0] + [times.index(1) for times in TIMES[1:]]


def add_multiple(row: bytes, other: bytes, factor: int) -> bytes:
    """row + factor * other, with the shorter one padded by zeros."""
    total = int.from_bytes(row, "little") ^ int.from_bytes(other.translate(TIMES[factor]), "little")
    return total.to_bytes(max(len(row), len(other)), "little")


def combine(terms: Sequence[Term]) -> bytes:
    """The sum of the terms, whose rows are of one length."""
    scaled = [row if factor == 1 else row.translate(TIMES[factor]) for factor, row in terms]
    if len(scaled) == 1:
        return scaled[0]
    matrix = np.frombuffer(b"".join(scaled), dtype=np.uint8).reshape(len(scaled), -1)
    total: bytes = np.bitwise_xor.reduce(matrix).tobytes()
    return total


def kernel() -> str:
    return "numpy"


def kernels() -> list[str]:
    return [kernel()]


def use_kernel(name: str, /) -> None:
    if name != kernel():
        raise ValueError(f"there is no kernel {name!r} here")
