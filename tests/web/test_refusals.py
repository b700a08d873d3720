import json
import re
import socket

import pytest

from tests.rig.hmb import message
from tests.rig.users import user


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "code"),
    [
        ("POST", "pub/Q?misspelt=1", "1", 400, "invalid"),
        ("POST", "send/gone", "{}", 400, "unknown_session"),
        ("GET", "nowhere", None, 404, "no_such_route"),
        ("DELETE", "queues/R", None, 404, "no_such_queue"),
        ("GET", "groups/Q/nobody", None, 404, "no_such_group"),
        ("GET", "last/Q/other", None, 404, "no_state"),
        ("GET", "pub/Q", None, 405, "wrong_method"),
        ("GET", "sub/Q?seq=9", None, 409, "beyond_head"),
        ("POST", "pub/Q?expect=0", "1", 409, "head_differs"),
        ("POST", "nack/Q/g", '{"seq": 0, "attempt": 7}', 409, "stale_attempt"),
        ("POST", "pub/Q?stream=true", "[" * 70 + "]" * 70, 400, "max_nesting"),
    ],
)
def test_a_refusal_has_its_code_in_a_header(any_bus, method, path, body, status, code):
    any_bus.send(message(0, topic="t"))
    any_bus.post("take/Q/g")
    response = any_bus.request(method, path, content=body)
    assert (response.status_code, response.headers["Busserver-Error"]) == (status, code), response.text


@pytest.mark.parametrize(
    ("request_", "code"),
    [(b"GET / HTTP/1.1\r\n\r\n", b"invalid"), (b"GET /" + b"x" * 70_000, b"head_too_large")],
    ids=["no host", "a long head"],
)
def test_so_has_one_that_reaches_no_route(any_bus, request_, code):
    with any_bus.daemon.connect(request_) as connection:
        assert re.search(rb"Busserver-Error: (\w+)", connection.recv(999))[1] == code


@pytest.mark.parametrize("topics", ["*", "ann"], ids=["every topic", "one topic"])
def test_a_reader_whose_filter_asks_too_much_has_the_code_in_its_error_notice(launch, topics):
    bus = launch("--max-filter-steps", 1000).bus()
    costly = {"$or": [{"data": -n} for n in range(1, 10)] + [{"data": 0}]}
    query = {"topics": topics, "filter": json.dumps(costly), "position": True}
    session = bus.open({"Q": {"wait": True, "topics": [topics], "filter": costly}})
    with session.stream() as stream, bus.stream("sub/Q", params=query) as sub:
        bus.pub("Q/bob", 1)
        bus.pub("Q/ann", [1] * 30_000)
        notices = [list(stream)[-1], json.loads(list(sub.iter_lines())[-1])]
    assert [(each["type"], each["code"]) for each in notices] == [("ERROR", "max_filter_steps")] * 2


def test_a_worker_that_leaves_is_not_told_that_the_server_is_stopping(any_bus):
    with any_bus.daemon.connect(f"POST /{any_bus.name}/take/Q/g HTTP/1.1\r\nHost: here\r\n\r\n".encode()) as connection:
        connection.shutdown(socket.SHUT_WR)
        assert b"Busserver-Error: unavailable" in connection.recv(999)


def test_a_page_of_another_origin_may_read_the_code(launch):
    response = launch("--cors-origin", "*").http.get("/demo/last/Q/t", headers={"Origin": "https://example.org"})
    assert "Busserver-Error" in response.headers["Access-Control-Expose-Headers"]


@pytest.mark.parametrize("url", ["http://here/healthz", "HTTP://here:80/healthz?x=1", "https://[::1]/healthz"])
def test_a_whole_url_in_the_first_line_is_not_refused(any_bus, url):
    with any_bus.daemon.get_raw(url) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"


def test_a_token_in_a_url_does_not_carry_over_to_the_next_request_with_the_same_head(launch):
    daemon = launch(config=user("ann", admin=True))
    asked = ["/whoami?access_token=ann", "/whoami?access_token=ann", "/whoami"]
    assert [daemon.http.get(path).status_code for path in asked] == [200, 200, 401]
