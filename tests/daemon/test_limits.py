"""Each limit is passed on a server whose memory is capped."""

import gzip
import json
import resource
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.rig import PATIENCE, eventually, is_quiet
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads, seqs
from tests.rig.users import bearer, user


def cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (700 * 2**20,) * 2)


@pytest.fixture
def capped(launch):
    return lambda *flags, **options: launch(*flags, preexec_fn=cap_memory, **options)


def refused(response, status, limit):
    assert (response.status_code, limit in response.text) == (status, True), response.text
    assert response.headers["Busserver-Error"] == limit


def test_body_size(capped):
    daemon = capped("-p", 100)
    bus, zipped = daemon.bus(), {"Content-Encoding": "gzip"}
    assert bus.post("pub/Q", b"x" * 102_400).status_code == 200
    refused(bus.post("pub/Q", b"x" * 102_401), 413, "max_body")
    refused(bus.post("pub/Q", b"x" * 20_000_000), 413, "max_body")
    refused(bus.post("pub/Q", iter([b"x" * 100_000] * 50)), 413, "max_body")
    refused(bus.post("pub/Q", gzip.compress(bytes(50_000_000)) * 40, headers=zipped), 413, "max_body")
    for head in (b"Content-Length: 99999999999", b"Content-Length: 200000\r\nExpect: 100-continue"):
        with daemon.connect(b"POST /demo/pub/Q HTTP/1.1\r\nHost: here\r\n%b\r\n\r\n" % head) as connection:
            assert connection.recv(12) == b"HTTP/1.1 413"
    assert bus.info()["count"] == 1


def test_nesting_and_filters(capped):
    bus = capped("--max-nesting", 5, "--max-filter-terms", 2, "--max-filter-size", 1).bus()
    bus.pub("Q", [[[[1]]]])
    for depth in (5, 5_000_000):
        refused(
            bus.post("pub/Q", "[" * depth + "]" * depth, headers={"Content-Type": "application/json"}),
            400,
            "max_nesting",
        )
    for source, limit in (
        ({"a": 1, "b": 1, "c": 1}, "max_filter_terms"),
        ({"a": "x" * 1024}, "max_filter_size"),
        ({"a": [[[[[]]]]]}, "max_nesting"),
    ):
        refused(bus.get("sub/Q", params={"filter": json.dumps(source)}), 400, limit)


def test_buses_queues_and_topics(capped, database):
    daemon = capped("--max-buses", 1, "--max-queues", 2, "--max-topics", 2, database=database)
    bus = daemon.bus()
    refused(bus.open().send(*(message(queue=name) for name in "ABC")), 400, "max_queues")
    bus.send(message(1, topic="a"), message(2, topic="b"), message(queue="R"))
    for _ in range(2):
        refused(daemon.bus().post("pub/Q", "1"), 400, "max_buses")
        refused(bus.post("pub/S", "1"), 400, "max_queues")
        refused(bus.open().send(message(queue="R"), message(topic="c")), 400, "max_topics")
        bus.pub("Q/a", 1)
        daemon.restart()
    bus.request("DELETE", "last/Q/a")
    bus.pub("Q/c", 3)
    assert payloads(bus.read("R")) == [None]
    bus.request("DELETE", "queues/R")
    bus.pub("S", 1)


def test_connections_and_sessions(capped):
    daemon = capped("--max-connections", 3, "--max-sessions", 1, "--max-share", 100)
    bus = daemon.bus()
    bus.open()
    refused(bus.post("open"), 503, "max_sessions")
    with bus.stream("sub/Q"), bus.stream("sub/Q"), bus.stream("sub/Q"):
        refused(bus.get("info"), 503, "max_connections")
    eventually(lambda: bus.get("info").status_code == 200)


def test_one_caller_cannot_take_all_the_connections(capped):
    daemon = capped("--max-connections", 6, "-F", config=user("ann", admin=True) + user("bob", admin=True))
    ann, bob = (daemon.bus("demo", **bearer(name)) for name in ("ann", "bob"))
    with ann.stream("sub/Q") as first, ann.stream("sub/Q"), ann.stream("sub/Q"):
        refused(ann.get("info"), 503, "max_connections")
        bob.pub("Q", "room for me")
        assert json.loads(next(first.iter_lines()))["data"] == "room for me"
    eventually(lambda: ann.get("info").status_code == 200)


def test_an_address_cannot_take_them_all_with_connections_that_say_nothing(capped):
    daemon = capped("--max-connections", 6)
    with ExitStack() as stack:
        for _ in range(6):
            stack.enter_context(daemon.connect())
        refused(daemon.http.get("/healthz"), 503, "max_connections")
        with socket.create_connection(("127.0.0.1", daemon.port), PATIENCE, ("127.0.0.2", 0)) as other:
            other.sendall(b"GET /healthz HTTP/1.1\r\nHost: here\r\n\r\n")
            assert other.recv(12) == b"HTTP/1.1 200"


def test_readers_that_stall_are_cut_off_past_their_budget_and_others_read_on(capped):
    daemon = capped("--max-unsent", 8, program=STEPPED)
    bus = daemon.bus("demo")
    for _ in range(10):
        bus.send(*[message("x" * 20_000)] * 100)
    with ExitStack() as stack:
        for n in range(60):
            stack.enter_context(daemon.get_raw(f"/demo/sub/Q?seq={n}", receive_buffer=4096))
        eventually(lambda: daemon.metric("busserver_unsent_bytes") > 8 * 2**20)
        daemon.advance(0.25)  # the system takes a little more at first
        daemon.advance(9.25)
        assert "(max_unsent)" not in daemon.log
        daemon.advance_until(lambda: "(max_unsent)" in daemon.log)
        daemon.advance_until(lambda: 0 < daemon.metric("busserver_unsent_bytes") <= 8 * 2**20)
        assert seqs(bus.read()) == list(range(1000))
    eventually(lambda: daemon.metric("busserver_unsent_bytes") == 0)


def test_a_reader_that_is_only_slow_is_not_cut_off(capped):
    daemon = capped("--max-unsent", 1, program=STEPPED)
    daemon.bus("demo").pub("Q", "x" * 9_000_000)
    with daemon.get_raw("/demo/sub/Q?seq=0&keep=false", receive_buffer=4096) as slow:
        eventually(lambda: daemon.metric("busserver_unsent_bytes") > 2**20)
        received = b""
        for _ in range(10):
            received += slow.recv(30_000, socket.MSG_WAITALL) + slow.recv(30_000) + slow.recv(30_000)
            daemon.advance(6)
        while not received.endswith(b"\r\n0\r\n\r\n"):
            received += slow.recv(2**20) or pytest.fail("it was cut off")
    assert received.count(b"x") >= 9_000_000


def test_time_to_send_a_request(capped):
    daemon = capped(program=STEPPED)
    bus = daemon.bus("demo")
    with bus.stream("sub/Q") as stream, ExitStack() as stack:
        starts = (b"", b"GET /healthz HT", b"POST /demo/pub/Q HTTP/1.1\r\nHost: here\r\nContent-Length: 9\r\n\r\n1")
        idle, *slow = (stack.enter_context(daemon.connect(start)) for start in starts)
        daemon.advance(59)
        assert all(map(is_quiet, [idle, *slow]))
        daemon.advance(2)
        assert all(b"408" in (answer := each.recv(999)) and b"request_timeout" in answer for each in slow)
        assert idle.recv(1) == b""
        bus.pub("Q", "later")
        assert json.loads(next(filter(str.strip, stream.iter_lines())))["data"] == "later"


def test_publishers_that_outrun_the_store_wait_and_then_get_503(capped, mongod):
    daemon = capped("--max-pending", 8, "--commit-timeout", 1, database=mongod.url)
    bus, body = daemon.bus(), b"x" * 5_000_000
    bus.make()
    before = daemon.memory_mb()
    mongod.pause()
    try:
        with ThreadPoolExecutor(60) as pool:
            answers = list(pool.map(lambda _: bus.post("pub/Q", body), range(60)))
    finally:
        mongod.resume()
    assert {(each.status_code, each.headers["Retry-After"]) for each in answers} == {(503, "1")}
    assert all("max_pending" in each.text or "commit_timeout" in each.text for each in answers)
    assert daemon.memory_mb("VmHWM") - before < 120
    eventually(lambda: bus.post("pub/Q", body).status_code == 200)
