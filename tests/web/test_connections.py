"""HTTP as clients really speak it, byte by byte, against the daemon."""

import json
import re
import socket
import subprocess
import time
from contextlib import suppress

import httpx
import pytest
from websockets.exceptions import ConnectionClosed

from tests.rig import eventually, is_quiet, tool
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads
from tests.rig.nginx import nginx
from tests.rig.sockets import TopicClient, bodies, open_socket, topic_socket

CHUNKED = "Transfer-Encoding: chunked"


def request(bus, line, *headers, body=b""):
    method, path, *version = line.split()
    lines = [f"{method} /{bus.name}/{path} {version[0] if version else 'HTTP/1.1'}", "Host: here", *headers]
    return "\r\n".join([*lines, "\r\n"]).encode() + body


def post(bus, data, *headers):
    body = json.dumps(data).encode()
    return request(bus, "POST pub/Q", f"Content-Length: {len(body)}", *headers, body=body)


def until_closed(connection):
    return b"".join(iter(lambda: connection.recv(65536), b""))


def answer_to(bus, raw, half_close=True):
    with bus.daemon.connect(raw) as connection:
        if half_close:
            connection.shutdown(socket.SHUT_WR)
        return until_closed(connection)


def statuses(answers):
    return list(map(int, re.findall(rb"HTTP/1\.1 (\d+)", answers)))


def stored(bus):
    return payloads(bus.read(wait=True))


def test_pipelined_requests_are_answered_in_order_also_after_a_half_close(any_bus):  # field fault 37
    unwanted = request(any_bus, "POST nowhere", "Content-Length: 100000", body=bytes(100_000))
    chunked = request(any_bus, "POST pub/Q", CHUNKED, body=b"1\r\n1\r\n1;note\r\n0\r\n0\r\nTrailer: x\r\n\r\n")
    raw = (
        post(any_bus, 0) + unwanted + chunked + b"\r\n" + post(any_bus, 2) + request(any_bus, "GET sub/Q?seq=0&keep=0")
    )
    answers = answer_to(any_bus, raw)
    assert (statuses(answers), re.findall(rb'"data":(\d+)', answers)) == (
        [200, 404, 200, 200, 200],
        [b"0", b"10", b"2"],
    )


def test_a_half_close_ends_a_read_that_is_waiting_and_loses_nothing(any_bus):  # field fault 37
    any_bus.fill(1)
    session = any_bus.open({"Q": {}})
    for path in (session.path("recv"), session.path("stream"), "sub/Q"):
        assert statuses(answer_to(any_bus, request(any_bus, f"GET {path}"))) == [200]
    any_bus.pub("Q", "later")
    assert payloads(session.recv()) == ["later"]


def test_http_1_0_keeps_alive_only_when_it_asks(any_bus):
    old = post(any_bus, 0).replace(b"HTTP/1.1", b"HTTP/1.0").replace(b"Host: here\r\n", b"")
    kept = old.replace(b"\r\n\r\n", b"\r\nConnection: keep-alive\r\n\r\n")
    answers = answer_to(any_bus, kept + old + old, half_close=False)
    assert (re.findall(rb"Connection: (\S+)", answers), stored(any_bus)) == ([b"Keep-Alive", b"close"], [0, 0])


def test_a_client_is_told_to_continue_only_if_its_body_is_wanted(any_bus):
    head, body = post(any_bus, "wanted", "Expect: 100-continue").split(b"\r\n\r\n")
    with any_bus.daemon.connect(head + b"\r\n\r\n") as connection:
        assert connection.recv(999) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(body)
        assert statuses(connection.recv(999)) == [200]
    assert statuses(answer_to(any_bus, head.replace(b"pub/", b"nowhere/") + b"\r\n\r\n", half_close=False)) == [404]


@pytest.mark.parametrize("flags", [[], ["-H", CHUNKED]])
def test_curls_offer_of_http_2_does_not_lose_the_body(any_bus, flags):
    command = [tool("curl", "curl"), "-sS", "--noproxy", "*", "--http2", *flags, "-d", "[1]", f"{any_bus.url}/pub/Q"]
    subprocess.run(command, check=True, capture_output=True)
    assert stored(any_bus) == [[1]]


@pytest.mark.parametrize(
    "by_hand",
    [
        lambda raw: raw.replace(b"\r\n", b"\n"),
        lambda raw: b"\r\n" + raw + b"\r\n",
        lambda raw: raw.replace(b"Content-Length: 1", b"content-length:1 \r\nContent-Length: 1"),
    ],
    ids=["bare LF", "spare CRLF", "the length twice"],
)
def test_requests_that_devices_write_by_hand_work(any_bus, by_hand):
    assert (statuses(answer_to(any_bus, by_hand(post(any_bus, 7)) * 2)), stored(any_bus)) == ([200, 200], [7, 7])


@pytest.mark.parametrize("line", ["POST pub/Q", "DELETE last/Q/t"])
@pytest.mark.parametrize(
    ("headers", "body"),
    [
        (["Content-Length: 1", "Content-Length: 2"], b"12"),
        (["Content-Length: 1", CHUNKED], b"1\r\n1\r\n0\r\n\r\n"),
        (["Content-Length: -1"], b"1"),
        (["Transfer-Encoding: gzip, chunked"], b"1\r\n1\r\n0\r\n\r\n"),
        ([CHUNKED], b"1\r\n1\r\nzz\r\n"),
        ([CHUNKED], b"1\r\n123\r\n0\r\n\r\n"),
        ([CHUNKED], b"1\n1\n0\n\n"),
        ([CHUNKED], b"1\r\n1\r\n0\r\nTrailer: " + b"x" * 1_000_000),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_unclear_end_gets_400_and_a_closed_connection_and_stores_nothing(any_bus, line, headers, body):
    answers = answer_to(any_bus, request(any_bus, line, *headers, body=body) + post(any_bus, 0), half_close=False)
    assert (statuses(answers), b"Connection: close" in answers, stored(any_bus)) == ([400], True, [])


def test_a_body_that_is_cut_short_stores_nothing(any_bus):
    answers = answer_to(any_bus, post(any_bus, 12345)[:-1])
    assert (statuses(answers), b"ended before" in answers, stored(any_bus)) == ([400], True, [])


def test_a_request_that_is_refused_for_its_form_is_told_why(any_bus):  # field fault 38
    for raw, status, cause in (
        (request(any_bus, "GET info").replace(b"Host: here\r\n", b""), 400, b"Host"),
        (request(any_bus, "GET info", "X: " + "x" * 70_000), 431, b"64 KB"),
        (request(any_bus, "GET info?" + "a=1&" * 1000 + "a=1"), 400, b"fields"),
        (request(any_bus, "GET info", "Content-Length: 300000", body=bytes(300_000)), 413, b"takes no body"),
        (request(any_bus, "GET info HTTP/2.0"), 400, b"HTTP/1.1"),
        (request(any_bus, "GET stream"), 400, b"WebSocket"),
    ):
        answers = answer_to(any_bus, raw)
        assert (statuses(answers)[0], cause in answers.partition(b"\r\n\r\n")[2]) == (status, True), answers


@pytest.mark.parametrize("path", ["last/Q/t", "last/Q", "last/Q/none", "info", "sub/Q?seq=0", "sub/Q?seq=99"])
def test_head_has_the_headers_of_get(any_bus, path):  # field fault 39
    any_bus.pub("Q/t", 0)

    def shown(response):
        headers = response.headers.items()
        return response.status_code, [each for each in headers if each[0] not in ("date", "transfer-encoding")]

    with any_bus.stream(path) as response:
        assert shown(any_bus.request("HEAD", path)) == shown(response)
    assert answer_to(any_bus, request(any_bus, f"HEAD {path}")).endswith(b"\r\n\r\n")


def test_raw_utf_8_in_a_url_is_read_as_that(any_bus):  # field fault 39
    answer_to(any_bus, post(any_bus, 0).replace(b"pub/Q", "pub/Q/tür?type=ö".encode()))
    assert any_bus.get("last/Q/tür").json()["type"] == "ö"


def test_a_client_that_sends_requests_and_reads_no_answers_is_held_back(launch):
    daemon = launch()
    bus = daemon.bus()
    bus.pub("Q/t", "x" * 100_000)
    before, requests = daemon.memory_mb(), request(bus, "GET last/Q/t") * 10_000
    with daemon.connect(receive_buffer=4096) as connection, pytest.raises(TimeoutError):
        connection.settimeout(1)
        for _ in range(200):
            connection.sendall(requests)
    assert daemon.memory_mb("VmHWM") - before < 10


def test_a_socket_takes_fragments_and_pings_and_closes_on_what_is_not_text(any_bus):
    with topic_socket(any_bus) as client:
        client.socket.send(iter(['{"topic": "Q", ', '"body": "ü", ', '"message_id": 1}']))
        assert (client.receive()["topic"], client.socket.ping().wait(30)) == ("stream/delivery_ack", True)
        client.socket.send(b"\xff", text=True)
        with pytest.raises(ConnectionClosed, match="1007"):
            client.receive()
    assert stored(any_bus) == ["ü"]


def test_a_socket_has_a_smaller_limit_until_it_has_signed_in(any_bus):
    with topic_socket(any_bus, None) as eager, topic_socket(any_bus, None) as stranger:
        eager.send("stream/auth", {"access_token": "t"})
        eager.send("Q", "x" * 3_000_000, message_id=1)
        assert [each["topic"] for each in eager.take(2)] == ["stream/auth_ack", "stream/delivery_ack"]
        with pytest.raises(ConnectionClosed, match=r"1009.*max_body"):
            stranger.send("Q", "x" * 3_000_000)
            stranger.receive()


def test_uploads_and_sockets_pass_through_nginx(launch, tmp_path):
    daemon = launch("-F", prefix="/bus")
    with nginx(tmp_path, daemon) as proxy, open_socket(f"{proxy.base_url}demo/stream") as connection:
        client = TopicClient(connection)
        client.ask("stream/auth", {"access_token": "t"})
        client.subscribe("Q")
        answers = [
            proxy.post("/demo/pub/Q", content=iter([b"[1", b"]"])),
            proxy.post("/demo/nowhere", content=bytes(3_000_000)),
            proxy.head("/demo/sub/Q"),
            proxy.post("/demo/pub/Q", content=b"2"),
        ]
        assert [each.status_code for each in answers] == [200, 404, 200, 200]
        assert bodies(client.take(2)) == [("Q", [1]), ("Q", 2)]


def test_over_tls_there_are_sockets_slow_readers_and_a_limit_on_the_handshake(launch, certificate):
    daemon = launch(*certificate.flags, "--no-fsync", program=STEPPED)
    daemon.http = httpx.Client(base_url=daemon.url.replace("http", "https"), verify=certificate.trust)
    bus = daemon.bus()
    bus.url = bus.url.replace("http", "https")
    with topic_socket(bus, ssl=certificate.trust) as client, daemon.connect() as silent:
        client.subscribe("R")
        with certificate.trust.wrap_socket(daemon.connect(receive_buffer=4096), server_hostname="127.0.0.1") as slow:
            slow.sendall(request(bus, "GET sub/Q?endseq=59", "Connection: close"))
            daemon.wait_for_readers(1, "sub")
            before = daemon.memory_mb()
            for _ in range(60):
                bus.send(message("x" * 1_000_000))
            assert daemon.memory_mb() - before < 45
            assert until_closed(slow).count(b'"seq"') == 60
        bus.pub("R", "over TLS")
        assert bodies(client.take(1)) == [("R", "over TLS")]
        daemon.advance(59)
        assert is_quiet(silent)
        daemon.advance(2)
        with suppress(ConnectionResetError):
            assert silent.recv(1) == b""
    eventually(lambda: daemon.metric("busserver_connections") == 1)


def test_the_connection_header_counts_without_a_body_too(any_bus):
    closing = answer_to(any_bus, request(any_bus, "GET info", "Connection: close") + post(any_bus, 0), half_close=False)
    assert (statuses(closing), b"Connection: close" in closing, stored(any_bus)) == ([200], True, [])
    old = request(any_bus, "GET info HTTP/1.0", "Connection: keep-alive") + request(any_bus, "GET info HTTP/1.0")
    assert statuses(answer_to(any_bus, old, half_close=False)) == [200, 200]


def test_very_long_numbers_in_headers_get_an_answer(any_bus):
    zeros = post(any_bus, 0).replace(b"Length: ", b"Length: " + b"0" * 5000)
    port = post(any_bus, 1).replace(b"here", b"here:" + b"1" * 5000)
    assert statuses(answer_to(any_bus, zeros + port)) == [200, 400]


def test_a_reader_without_heartbeats_leaves_the_server_idle(launch):
    daemon = launch()
    with daemon.bus().stream("sub/Q?heartbeat=0"):
        before = daemon.metric("process_cpu_seconds_total")
        time.sleep(1)
        assert daemon.metric("process_cpu_seconds_total") - before < 0.2


def test_an_unknown_route_names_the_prefix(launch):
    daemon = launch(prefix="/bus")
    outside = daemon.http.get(f"http://127.0.0.1:{daemon.port}/healthz")
    assert (outside.status_code, "every route here begins with /bus/" in outside.text) == (404, True)
    assert "like /bus/BUS/pub/QUEUE" in daemon.http.get("/demo/nope").text
