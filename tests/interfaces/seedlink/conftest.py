import pytest

from tests.rig.seedlink import Network


@pytest.fixture
def network(start):
    """On each store."""
    return Network(start)


@pytest.fixture
def any_network(launch):
    return Network(launch)
