"""A test that takes `bus` or `start` runs on each store."""

import gc
import signal

import pytest
from hypothesis import HealthCheck, settings

from .rig import reaper, releases
from .rig.daemon import Daemon
from .rig.mongod import Mongod, ReplicaSet

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# A shell starts a background job with Ctrl-C ignored, and the commands that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

_SLOWEST = tuple(f"tests/{each}" for each in ("daemon/", "stores/", "core/messages/", "core/selection/", "test_"))
_COSTLY = {"mongod", "replica_set", "browser", "old", "earlier"}  # fixtures


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a broad part of the tests, in under a minute")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # a worker is among what its run has started
        config.reaper = reaper.start()
    if config.getoption("quick"):
        settings.register_profile("quick", settings.get_profile("seeded"), max_examples=20)
        settings.load_profile("quick")


def _quick(items):
    """Of those that need only SQLite: all that start no server of their own, and each file's first that does."""
    files_with_a_server = set()
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        stores = {parameters.get(name, "sqlite") for name in ("bus", "database")}
        if stores & {"mongodb", "replica"} or _COSTLY & set(item.fixturenames) or item.get_closest_marker("slow"):
            continue
        if "launch" not in item.fixturenames:
            yield item
        elif item.path not in files_with_a_server:
            files_with_a_server.add(item.path)
            yield item


def pytest_collection_modifyitems(config, items):
    """The slowest files begin first, so that the workers of a parallel run end together."""
    if config.getoption("quick"):
        items[:] = _quick(items)
    items.sort(key=lambda item: not item.nodeid.startswith(_SLOWEST))
    gc.freeze()  # or each full collection would go over all that the tests have imported
    gc.set_threshold(20_000)  # and the tests read large answers, which hold no cycles


@pytest.fixture(scope="session")
def services(tmp_path_factory):
    """Starts each long-lived server when a test first asks for it."""
    running = {}

    def get(name):
        if name not in running:
            folder = tmp_path_factory.mktemp(name)
            if name.startswith("daemon-"):
                store = name.removeprefix("daemon-")
                database = "sqlite://bus.db" if store == "sqlite" else get(f"{store}-shared").url
                running[name] = Daemon(folder, database, "-c", 0)
            else:
                running[name] = ReplicaSet(folder, 1) if name.startswith("replica") else Mongod(folder)
        return running[name]

    yield get
    failures = []
    for service in reversed(running.values()):
        try:
            service.close()
        except AssertionError as failure:
            failures.append(failure)
    assert not failures


@pytest.fixture(params=["sqlite", "mongodb", "replica"])
def bus(request, services):
    """A new bus on a server with the default settings, which other tests use too."""
    return services(f"daemon-{request.param}").bus()


@pytest.fixture
def any_bus(services):
    """The same, for what does not depend on the store."""
    return services("daemon-sqlite").bus()


@pytest.fixture
def mongod(services):
    """An empty standalone MongoDB."""
    server = services("mongodb")
    server.wipe()
    return server


@pytest.fixture(params=["sqlite", "mongodb"])
def database(request, tmp_path, services):
    """The URL of an empty store."""
    if request.param == "sqlite":
        return f"sqlite://{tmp_path}/bus.db"
    server = services(request.param)
    server.wipe()
    return server.url


@pytest.fixture(scope="session")
def old(tmp_path_factory):
    """The options with which `launch` and `start` run the first release."""
    return releases.unpack("1.0", tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session", params=releases.COMMITS)
def earlier(request, tmp_path_factory):
    """The same, for each earlier release in turn."""
    return releases.unpack(request.param, tmp_path_factory.mktemp("release"))


@pytest.fixture
def launch(tmp_path, request):
    """Starts a server of the test's own, by default on SQLite."""
    daemons, fork = [], request.node.get_closest_marker("cold_start") is None

    def launch(*flags, database="sqlite://bus.db", **options):
        daemons.append(Daemon(tmp_path, database, "-c", 0, *flags, fork=fork, **options))
        return daemons[-1]

    yield launch
    try:
        for daemon in daemons:
            daemon.close()
    finally:
        for daemon in daemons:
            daemon.kill()


@pytest.fixture
def start(database, launch):
    return lambda *flags, **options: launch(*flags, database=database, **options)
