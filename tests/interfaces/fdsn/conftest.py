import pytest

from tests.rig.fdsn import Centre


@pytest.fixture
def centre(start):
    """On each store."""
    return Centre(start)


@pytest.fixture
def any_centre(launch):
    return Centre(launch)
