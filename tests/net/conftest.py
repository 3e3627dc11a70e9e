import pytest

from tests.net.hosts import Hosts
from tools.bench.network import Lan, obstacle


@pytest.fixture(scope="session")
def namespaces():
    if reason := obstacle():
        pytest.skip(f"this test {reason}")


@pytest.fixture(params=[4, 6], ids=["ipv4", "ipv6"])
def version(request):
    return request.param


@pytest.fixture
def hosts(namespaces, daemons, version):
    """The hosts s, r and x on one bridge."""
    with Lan(["s", "r", "x"], split=False, ipv6=version == 6) as lan, Hosts(lan, daemons, version) as made:
        yield made
