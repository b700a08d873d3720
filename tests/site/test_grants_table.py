"""Every route against every kind of caller. A route that is not in the table fails the first test."""

import re

import pytest

from busserver.daemon.server import Server
from busserver.site.settings import Settings
from busserver.stores import make_store
from tests.rig.daemon import Daemon
from tests.rig.hmb import message
from tests.rig.nmos import family
from tests.rig.sockets import topic_socket
from tests.rig.users import bearer, user

USERS = {
    "admin": {"admin": True},
    "reader": {"read": ["demo/*"]},
    "writer": {"write": ["demo/*"]},
    "worker": {"work": ["demo/*"]},
    "narrow": {"read": ["demo/other"], "write": ["demo/other"], "work": ["demo/other"]},
    "stranger": {"read": ["elsewhere/*"], "write": ["elsewhere/*"]},
    "excluded": {"read": ["*/*", "!demo/?*"], "write": ["*", "!dem*/*"], "work": ["*", "!demo/*"]},
}
EVERYONE = {*USERS, "nobody", "wrong"}
IN_THE_BUS = {"admin", "reader", "writer", "worker", "narrow"}
READERS, WRITERS, WORKERS = {"admin", "reader"}, {"admin", "writer"}, {"admin", "worker"}
NODE = {"type": "node", "data": family()["node"]}
SUBSCRIPTION = {"max_update_rate_ms": 0, "persist": True, "resource_path": "/nodes", "params": {}}
NMOS, ID = "/x-nmos", NODE["data"]["id"]
REGISTRATION, QUERY = f"{NMOS}/registration/v1.3", f"{NMOS}/query/v1.3"

# Who gets something other than 401 or 403. SID is a session of the caller's own, on no queue.
TABLE = [
    ("POST /demo/open", None, IN_THE_BUS),
    ("POST /demo/open", {"keep_sender": True}, {"admin"}),
    ("POST /demo/send/SID", message(0), WRITERS),
    ("POST /demo/send/SID", {"type": "HEARTBEAT"}, IN_THE_BUS),
    ("POST /demo/send/SID", ["not a message"] * 1000, {*WRITERS, "narrow"}),
    ("GET /demo/recv/SID", None, IN_THE_BUS),
    ("GET /demo/stream/SID", None, IN_THE_BUS),
    ("GET /demo/status", None, IN_THE_BUS),
    ("GET /demo/info", None, IN_THE_BUS),
    ("GET /demo/health", None, IN_THE_BUS),
    ("GET /demo/health?queue=Q", None, READERS),
    ("GET /demo/features", None, EVERYONE),
    ("POST /demo/pub/Q", 0, WRITERS),
    ("PUT /demo/pub/Q?starttime=bad", 0, WRITERS),
    ("GET /demo/sub/Q?keep=false", None, READERS),
    ("GET /demo/waveforms/Q", None, READERS),
    ("GET /demo/waveforms/Q/mseed", None, READERS),
    ("GET /demo/waveforms/Q/headers", None, READERS),
    ("GET /openapi.json", None, EVERYONE),
    ("GET /whoami", None, set(USERS)),
    ("HEAD /demo/sub/Q", None, READERS),
    ("GET /demo/sub/other,Q?filter=bad", None, READERS),
    ("GET /demo/sub/ANNOUNCEMENT?keep=false", None, {*READERS, "narrow"}),
    ("GET /demo/last/Q?filter=bad", None, READERS),
    ("HEAD /demo/last/Q/t", None, READERS),
    ("DELETE /demo/last/Q/t", None, WRITERS),
    ("POST /demo/take/Q/g?wait=0&create=false", None, WORKERS),
    ("POST /demo/take/Q/new?wait=0&max=0", None, WORKERS),
    ("POST /demo/ack/Q/g", [0], WORKERS),
    ("POST /demo/nack/Q/g", "bad", WORKERS),
    ("POST /demo/extend/Q/g", "bad", WORKERS),
    ("GET /demo/groups/Q/g", None, WORKERS),
    ("PUT /demo/groups/Q/g", {"attempts": "bad"}, WORKERS),
    ("DELETE /demo/groups/Q/g", None, WORKERS),
    ("GET /demo/groups", None, IN_THE_BUS),
    ("GET /demo/stream", None, EVERYONE),  # the socket asks for its token itself; see below
    ("DELETE /demo/queues/none", None, {"admin"}),
    ("DELETE /demo/queues", None, {"admin"}),
    ("GET /demo/backup", None, {"admin"}),
    ("GET /backup", None, {"admin"}),
    ("POST /demo/backup", None, {"admin"}),
    ("POST /backup", None, {"admin"}),
    ("POST /demo/relay", {"ask": "check"}, {*WRITERS, "narrow"}),
    ("POST /demo/relay", {"ask": "survey", "queues": []}, {"admin"}),
    ("POST /demo/relay", {"ask": "holes", "queue": "Q", "start_seq": 0}, {"admin"}),
    ("POST /demo/relay", {"ask": "mirror", "parts": []}, {"admin"}),
    (
        "POST /demo/relay",
        {"ask": "pull", "server": "s", "positions": [{"station": "A", "seq": 0, "crc": 0, "select": 0}]},
        WRITERS,
    ),
    ("GET /relays", None, {"admin"}),
    ("GET /buses", None, set(USERS)),
    ("GET /healthz", None, EVERYONE),
    ("GET /metrics", None, {"admin"}),
    ("GET /", None, EVERYONE),
    ("GET /-/busserver.js", None, EVERYONE),
    (f"POST {REGISTRATION}/resource", NODE, WRITERS),
    (f"POST {REGISTRATION}/resource", "not a resource", {*WRITERS, "narrow"}),
    (f"GET {REGISTRATION}/resource/nodes/{ID}", None, READERS),
    (f"DELETE {REGISTRATION}/resource/flows/{ID}", None, WRITERS),
    (f"GET {REGISTRATION}/health/nodes/{ID}", None, READERS),
    (f"POST {REGISTRATION}/health/nodes/{ID}", None, WRITERS),
    (f"GET {QUERY}/nodes?query.rql=bad", None, READERS),
    (f"POST {QUERY}/subscriptions", SUBSCRIPTION, READERS),
    (f"GET {QUERY}/subscriptions", None, IN_THE_BUS),  # these three show only what the caller may read
    (f"GET {QUERY}/subscriptions/{ID}", None, IN_THE_BUS),
    (f"GET {QUERY}/subscriptions/{ID}/ws", None, IN_THE_BUS),
    (f"GET {NMOS}/events/v1.0/sources", None, READERS),
    (f"GET {NMOS}/events/v1.0/devices/{ID}", None, READERS),
    (f"GET {NMOS}/node/v1.3/self", None, READERS),
    (f"GET {NMOS}/node/v1.3/flows", None, READERS),
    (f"GET {NMOS}/connection/v1.1/single/senders", None, READERS),
    (f"POST {NMOS}/connection/v1.1/bulk/senders", None, IN_THE_BUS),
    (f"POST {NMOS}/connection/v1.1/bulk/receivers", None, IN_THE_BUS),
    (f"GET {NMOS}/query", None, IN_THE_BUS),
    (f"GET {NMOS}/no/such/path", None, IN_THE_BUS),
]
TABLE += [
    (request.replace("v1.3", "v1.2"), *rest) for request, *rest in TABLE if REGISTRATION in request or QUERY in request
]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    settings = "".join(user(name, **grants) for name, grants in USERS.items())
    daemon = Daemon(tmp_path_factory.mktemp("grants"), "memory://", "--nmos", "demo", config=settings)
    daemon.bus("demo", **bearer("admin")).send(message(0, topic="t"), message("hidden", "ANNOUNCEMENT"))
    yield daemon
    daemon.close()


def test_the_table_has_every_route():
    routes = Server(Settings(nmos="demo"), make_store("memory://")).routes
    paths = [line.split()[1].partition("?")[0] for line, _, _ in TABLE]
    covered = [next(route for route in routes if re.fullmatch(route.pattern, path)) for path in paths]
    # The NMOS indexes are one handler at many paths.
    assert [route.pattern for route in routes if route not in covered and "listing" not in route.arguments] == []


@pytest.mark.parametrize(("line", "body", "allowed"), TABLE, ids=[line.replace(ID, "ID") for line, _, _ in TABLE])
def test_a_route_admits_these_callers_and_no_other(daemon, line, body, allowed):
    def status(name):
        options = {} if name == "nobody" else bearer(name)
        sid = daemon.bus("demo", **options).open().sid if name in IN_THE_BUS else "none"
        return daemon.http.request(*line.replace("SID", sid).split(), json=body, **options).status_code

    statuses = {name: status(name) for name in EVERYONE}
    assert {name for name, status in statuses.items() if status not in (401, 403)} == allowed
    assert {name for name, status in statuses.items() if status == 401} == {"nobody", "wrong"} - allowed


@pytest.mark.parametrize("name", sorted(EVERYONE - {"nobody"}))
def test_the_socket_admits_the_same_callers(daemon, name):
    with topic_socket(daemon.bus("demo"), None) as client:
        answers = [
            client.ask("stream/auth", {"access_token": name}),
            client.ask("Q/t", 0, message_id=1),
            client.ask("stream/subscribe", {"target_topic": "Q/none"}),
        ]
    expected = [name in allowed for allowed in (IN_THE_BUS, WRITERS, READERS)]
    assert [answer["topic"] != "stream/error" for answer in answers] == expected


def test_the_grant_on_a_queue_is_checked_before_its_options(daemon):
    answer = daemon.bus("demo", **bearer("narrow")).open({"Q": {"filter": "bad"}, "other": {"filter": "bad"}}).answer
    assert ["may not read" in each["error"] for each in answer["queue"].values()] == [True, False]


def test_a_bus_that_is_excluded_is_not_listed(daemon):  # field fault 42
    listings = [daemon.http.get("/buses", **bearer(name)).json()["buses"] for name in ("excluded", "narrow")]
    assert listings == [[], ["demo"]]
