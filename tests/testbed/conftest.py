from random import Random

import pytest


@pytest.fixture(autouse=True)
def _cached_bytecode(monkeypatch):
    """Or every node would compile the package again."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


@pytest.fixture
def payload(tmp_path):
    path = tmp_path / "payload.bin"
    path.write_bytes(Random(1).randbytes(300_000))
    return path
