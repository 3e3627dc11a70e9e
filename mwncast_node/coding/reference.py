"""GF(2^8) as galois defines it: the source of the portable codec's tables, and the judge of every kernel."""

from collections.abc import Sequence

import galois
import numpy as np

# Interpreted arithmetic spares several seconds of compiling, and the field is only asked for one table.
_FIELD = galois.GF(
    2**8, irreducible_poly=0x11D, primitive_element=2, verify=False, compile="python-calculate"
)
_ORDER = 255

_powers = np.asarray(np.multiply.accumulate(_FIELD([1] + [2] * (_ORDER - 1))), dtype=np.uint8)
_exponents = np.arange(_ORDER)

PRODUCTS = np.zeros((256, 256), dtype=np.uint8)
PRODUCTS[np.ix_(_powers, _powers)] = _powers[np.add.outer(_exponents, _exponents) % _ORDER]


def combination(factors: bytes, rows: Sequence[bytes]) -> bytes:
    """The sum of each row times its factor, worked out in the plainest way."""
    matrix = np.array([np.frombuffer(row, dtype=np.uint8) for row in rows])
    column = np.frombuffer(factors, dtype=np.uint8)[:, None]
    return bytes(np.bitwise_xor.reduce(PRODUCTS[column, matrix]))
