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
_RUNNING_COMMANDS = ("tests/cli/", "tests/client/test_environment.py", "tests/client/test_work.py")
# A test is left out of a quick run if one of these is its mark, fixture, parameter, file or folder.
_NOT_QUICK = {
    *("slow", "cold_start"),
    *("mongod", "mongodb", "replica", "replica_set", "url_with_roles", "browser", "old", "earlier"),
    *(
        "history",
        "test_history.py",
        "test_against_tornado.py",
        "test_costs.py",
        "test_fuzz.py",
        "test_kills.py",
        "test_openapi.py",
    ),
}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a broad part of the tests, in under a minute")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # a worker is among what its run has started
        config.reaper = reaper.start()
    if config.getoption("quick"):
        settings.register_profile("quick", settings.get_profile("seeded"), max_examples=20)
        settings.load_profile("quick")


def _quick(items):
    """Every test that starts no process of its own, and from each file the first that does."""
    sampled_files = set()
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        words = {*item.fixturenames, *item.keywords, *(each for each in parameters.values() if isinstance(each, str))}
        if words & _NOT_QUICK:
            continue
        if "launch" not in item.fixturenames and not item.nodeid.startswith(_RUNNING_COMMANDS):
            yield item
        elif item.path not in sampled_files:
            sampled_files.add(item.path)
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
