"""GF(2^8) as galois defines it: the source of the portable codec's tables, and the judge of every kernel."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import numpy.typing as npt


@contextmanager
def _cache_optional() -> Iterator[None]:
    """Let numba compile without its cache where it can write none, as on a read-only system.

    galois asks for the cache as it is imported. numba then fails, and has no setting to do without.
    """
    numba: Any = import_module("numba")
    jit = numba.jit

    def tolerant_jit(*arguments: Any, **options: Any) -> Any:
        def compile_function(function: Callable[..., Any]) -> Any:
            try:
                return jit(*arguments, **options)(function)
            except (RuntimeError, OSError):
                return jit(*arguments, **options | {"cache": False})(function)

        return compile_function if options.get("cache") else jit(*arguments, **options)

    numba.jit = tolerant_jit
    try:
        yield
    finally:
        numba.jit = jit


with _cache_optional():
    import galois

POLYNOMIAL = 0x11D


def _products() -> npt.NDArray[np.uint8]:
    # Interpreted arithmetic spares seconds of compiling. galois shares its fields with the whole process,
    # so they go back to their default mode afterwards.
    fields = [galois.GF(2, compile="python-calculate")]
    fields.append(
        galois.GF(
            2**8, irreducible_poly=POLYNOMIAL, primitive_element=2, verify=False, compile="python-calculate"
        )
    )
    exponents = np.arange(255)
    powers = np.asarray(fields[-1].primitive_element ** exponents, dtype=np.uint8)
    for field in fields:
        field.compile("auto")
    table = np.zeros((256, 256), dtype=np.uint8)
    table[np.ix_(powers, powers)] = powers[np.add.outer(exponents, exponents) % 255]
    return table


PRODUCTS = _products()


def combination(factors: bytes, rows: Sequence[bytes]) -> bytes:
    """The sum of each row times its factor, worked out in the plainest way."""
    matrix = np.array([np.frombuffer(row, dtype=np.uint8) for row in rows])
    column = np.frombuffer(factors, dtype=np.uint8)[:, None]
    return bytes(np.bitwise_xor.reduce(PRODUCTS[column, matrix]))
