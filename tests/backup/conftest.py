import pytest

from . import empty, restore


@pytest.fixture
def go_back(database, tmp_path, services):
    """Loses the daemon's store, restores the file in its place, and starts the daemon again."""

    def go_back(daemon, file, *flags):
        daemon.kill()
        empty(database, tmp_path, services)
        restore(file, database, *flags)
        daemon.start()

    return go_back
