import random

import pytest


@pytest.fixture
def sample(tmp_path):
    """Writes a file of seeded noise."""

    def write(size, name="data.bin"):
        path = tmp_path / name
        path.write_bytes(random.Random(f"{name} {size}").randbytes(size))
        return path

    return write
