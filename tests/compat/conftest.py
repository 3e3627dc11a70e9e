import pytest

from tests.compat import released
from tests.daemons import MWNCAST


@pytest.fixture(scope="session")
def programs():
    """The command that starts each version."""
    try:
        released.install()
    except released.ReleaseUnavailableError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    return {"released": (*released.PYTHON, "-m", "mwncast_node"), "current": MWNCAST}
