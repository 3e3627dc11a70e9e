from random import Random

import pytest


@pytest.fixture
def payload(tmp_path):
    path = tmp_path / "payload.bin"
    path.write_bytes(Random(1).randbytes(300_000))
    return path
