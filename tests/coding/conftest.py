import importlib

import pytest

from mwncast_node.coding import portable


@pytest.fixture
def native():
    """The C core, put back on its own choice of kernel afterwards."""
    module = importlib.import_module("mwncast_node.coding._native")
    before = module.kernel()
    yield module
    module.use_kernel(before)


@pytest.fixture(params=["native", "portable"])
def codec(request):
    return request.getfixturevalue("native") if request.param == "native" else portable
