import pytest

from tests.backup.conftest import go_back
from tests.rig.seedlink import Network
from tests.web.conftest import certificate

__all__ = ["certificate", "go_back"]


@pytest.fixture
def network(start):
    """On each store."""
    return Network(start)


@pytest.fixture
def any_network(launch):
    return Network(launch)
