import json

import pytest

from tests.rig.nmos import AMWA, Nmos


@pytest.fixture
def nmos(start):
    return Nmos(start("--nmos", "plant", "--nmos-expiry", 600))


@pytest.fixture
def examples():
    """AMWA's examples whose names match a pattern."""
    if not AMWA.exists():
        pytest.skip("needs AMWA's schemas and examples in ../shared/nmos")
    return lambda spec, pattern: [
        json.loads(path.read_text()) for path in sorted((AMWA / spec / "examples").glob(pattern))
    ]
