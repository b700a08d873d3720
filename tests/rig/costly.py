"""Legal requests that cost the server dearly, each with its right answer. They are field faults 44 to 50.

Each takes the hog's bus, prepares up to its `yield`, and then makes the request. The tests run them for the
answers and the memory, and the benchmark `neighbours` for what they do to another client.
"""

import gzip
import json
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import bson

from . import eventually
from .hmb import message, seqs
from .sockets import topic_socket
from .users import bearer, user

USERS = (
    user("hog", read=["*/*"], write=["*/*"])
    + user("other", admin=True)
    + '[anonymous]\nread = ["load*/*"]\nwrite = ["load*/*"]\n'
)
FLAGS = ("--nmos", "plant", "--no-fsync")
NDJSON = {"Content-Type": "application/x-ndjson"}
MB = 2**20
CASES = {}


def case(function):
    CASES[function.__name__.replace("_", " ")] = function
    return function


def refused(response, status, limit):
    assert (response.status_code, limit in response.text) == (status, True), response.text[:300]


def post(bus, path, body, headers=None):
    return bus.post(path, body, headers=bearer("hog")["headers"] | (headers or {}))


def in_flight(daemon):
    return daemon.metric("busserver_pending_bytes", **bearer("other"))


def head(bus, request, *headers):
    method, path = request.split()
    lines = [f"{method} /{bus.name}/{path} HTTP/1.1", "Host: here", "Authorization: Bearer hog", *headers]
    return "\r\n".join([*lines, "\r\n"]).encode()


def others_can_publish(bus, size):
    response = bus.post("pub/OTHER", b"x" * size, **bearer("other"))
    assert response.status_code == 200, response.text


def make_queues(bus, count):
    for start in range(0, count, 1000):
        bus.send(*(message(0, f"q{n}", topic="t0") for n in range(start, start + 1000)))


def sub(bus, filter):
    """The lines of a replay, up to where the server ends it or cuts it off."""
    with bus.daemon.connect(
        head(bus, f"GET sub/Q?seq=0&keep=false&filter={_quote(filter)}", "Connection: close")
    ) as wire:
        return [json.loads(line) for line in wire.makefile("rb") if line.startswith(b"{")]


def _quote(value):
    return "".join(f"%{byte:02x}" for byte in json.dumps(value, separators=",:").encode())


@case
def five_million_lines(bus):
    body = gzip.compress(b"1\n" * 5_000_000)
    yield
    refused(post(bus, "pub/Q", body, NDJSON | {"Content-Encoding": "gzip"}), 413, "max_expanded")


@case
def lines_with_a_long_topic(bus):
    yield
    refused(post(bus, "pub/Q/" + "t" * 250, b"1\n" * 200_000, NDJSON), 413, "max_expanded")


@case
def five_million_values_on_one_line(bus):
    yield
    refused(post(bus, "pub/Q", b"1 " * 5_000_000, NDJSON), 413, "max_expanded")


@case
def an_array_of_empty_objects(bus):
    array, sid = b"[" + b"{}," * 3_300_000 + b"{}]", bus.open().sid
    yield
    for path, headers in (("pub/Q", None), ("pub/Q", NDJSON), (f"send/{sid}", None), ("open", None)):
        refused(post(bus, path, array, headers), 413, "max_containers")
    with topic_socket(bus, "hog") as client:
        client.socket.send('{"topic": "Q", "body": ' + array.decode() + "}")
        assert "max_containers" in client.receive()["body"]["devel_message"]


@case
def an_array_of_five_million_numbers(bus):
    yield
    refused(post(bus, "pub/Q", b"[" + b"1," * 5_000_000 + b"1]"), 413, "15 MB")


@case
def an_object_of_a_million_keys(bus):
    body = b"{%b}" % b",".join(b'"%x":0' % n for n in range(1_000_000))
    yield
    assert post(bus, "pub/Q/t", body).status_code == 200
    assert body in bus.get("last/Q/t").content


@case
def two_million_empty_documents(bus):
    sid = bus.open().sid
    yield
    refused(post(bus, f"send/{sid}", bson.encode({}) * 2_000_000), 400, "message 0: type")


@case
def regular_expressions_that_are_slow_to_compile(bus):
    filters = [{"$or": [{"data": {"$regex": rf"\pL{{300}}x{n}"}} for n in range(16)]}]
    filters += [{"data": {"$regex": each}} for each in ("a{0,1000}" * 50, r"\pL" * 4000, "(?:a{1000})" * 1500)]
    yield
    for each in filters:
        refused(bus.get(f"sub/Q?filter={_quote(each)}"), 400, "max_regex_size")


@case
def twenty_thousand_patterns(bus):
    def asking(length):
        return {f"q{q}": {"wait": True, "topics": [f"{q}_{n}" + "?" * length for n in range(1000)]} for q in range(20)}

    yield
    assert all(each["error"] is None for each in bus.open(asking(10)).answer["queue"].values())
    assert all("max_regex_size" in each["error"] for each in bus.open(asking(240)).answer["queue"].values())


@case
def a_filter_for_each_of_many_queues(bus):
    terms = {f"f{n}": 1 for n in range(200)}
    body = json.dumps({"queue": {f"q{n}": {"wait": True, "filter": terms | {"n": n}} for n in range(4000)}})
    yield
    refused(post(bus, "open", body), 413, "max_expanded")


@case
def many_terms_on_a_long_array(bus):
    bus.pub("Q", [1])
    bus.pub("Q", list(range(100_000)))
    yield
    assert seqs(sub(bus, {"$or": [{"data": -n} for n in range(1, 20)] + [{"data": 99_999}]})) == [1]
    first, last = sub(bus, {"$or": [{"data": -n} for n in range(1, 255)] + [{"data": [1]}]})
    assert (first["seq"], last["type"], "message 1 of 'Q' (max_filter_steps)" in last["error"]) == (0, "ERROR", True)


@case
def a_slow_regular_expression_on_long_text(bus):
    text = "".join("ab"[(n * n + n // 7 + n // 1013) % 3 % 2] for n in range(100_000))
    bus.pub("Q", text)
    bus.pub("Q", text + "a" + "b" * 1000 + "c")
    yield
    assert seqs(sub(bus, {"data": {"$regex": "a.{1000}c"}})) == [1]


@case
def unfinished_gzip_uploads(bus):
    body = gzip.compress(bytes(10_000_000))
    request = head(bus, "POST pub/Q", "Content-Encoding: gzip", f"Content-Length: {len(body)}") + body[:-1]
    yield
    with ExitStack() as stack:
        for _ in range(60):
            stack.enter_context(bus.daemon.connect(request))
        eventually(lambda: in_flight(bus.daemon) >= 60 * (len(body) - 1))
        assert in_flight(bus.daemon) < MB


def _hold(bus, requests):
    """Send each as far as the server takes it, and see that others still get through."""
    with ThreadPoolExecutor(len(requests)) as pool, ExitStack() as stack:
        for request in requests:
            wire = stack.enter_context(bus.daemon.connect())
            stack.callback(wire.shutdown, 2)
            pool.submit(wire.sendall, request)
        eventually(lambda: in_flight(bus.daemon) > 30 * MB)
        for size in (200_000, 9_000_000):
            others_can_publish(bus, size)
        assert in_flight(bus.daemon) < 48 * MB


@case
def unfinished_frames(bus):
    def frame(opcode, size):
        return struct.pack("!BBQ4x", opcode, 0xFF, size)

    upgrade = ("Upgrade: websocket", "Connection: Upgrade", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: a2V5")
    sign_in = json.dumps({"topic": "stream/auth", "body": {"access_token": "hog"}}).encode()
    frames = bytes((0x81, 0x80 | len(sign_in), 0, 0, 0, 0)) + sign_in + frame(0x81, 10 * MB) + bytes(10 * MB - 1)
    yield
    _hold(bus, [head(bus.daemon.bus(f"b{n}"), "GET stream", *upgrade) + frames for n in range(20)])


@case
def unfinished_uploads(bus):
    request = head(bus, "POST open", f"Content-Length: {10 * MB}") + bytes(10 * MB - 1)
    yield
    _hold(bus, [request] * 20)


@case
def a_hundred_wildcards_on_many_queues(bus):
    make_queues(bus, 2000)
    yield
    with topic_socket(bus, "hog") as client:
        for n in range(100):
            client.subscribe(f"+/t{n}", 1)
        bus.pub("q1999/t99", "x")
        assert client.receive()["topic"] == "q1999/t99"


@case
def all_the_nmos_subscriptions(bus):
    def subscribe(name, label):
        body = {"max_update_rate_ms": 0, "persist": True, "resource_path": "/nodes", "params": {"label": label}}
        return bus.daemon.http.post("/x-nmos/query/v1.3/subscriptions", json=body, **bearer(name))

    yield
    assert {subscribe("hog", n).status_code for n in range(5000)} == {201}
    refused(subscribe("hog", "more"), 503, "max_share of max_nmos_subscriptions")
    assert (subscribe("hog", 7).status_code, subscribe("other", 7).status_code) == (200, 201)


@case
def stalled_readers_of_events_from_many_queues(bus):
    make_queues(bus, 1000)
    bus.fill(10_000, "q0")
    queues = ",".join(f"q{n}" for n in range(1000))
    request = head(bus, f"GET sub/{queues}?seq=0", "Accept: text/event-stream")
    before = bus.daemon.memory_mb()
    yield
    with ExitStack() as stack:
        for _ in range(10):
            wire = stack.enter_context(bus.daemon.connect(request, receive_buffer=4096))
            assert b"data:" in wire.makefile("rb").read(20_000)
        bus.get("info?topics=false")
        assert bus.daemon.memory_mb() - before < 10 * 5


@case
def info_on_many_topics(bus):
    for queue in range(30):
        bus.send(*(message(0, f"q{queue}", topic=f"topic{n}") for n in range(10_000)))
    before = bus.daemon.memory_mb()
    yield
    with bus.stream("info") as response:
        pieces, most = [], 0
        for piece in response.iter_bytes():
            pieces.append(piece)
            most = max(most, bus.daemon.memory_mb())
    listed = json.loads(b"".join(pieces))["queue"]
    assert [len(listed[f"q{queue}"]["topics"]) for queue in range(30)] == [10_000] * 30
    assert most - before < 25


@case
def a_million_documents_in_one_message(bus):
    body, sid = bson.encode(message([[{"a": None}] * 100] * 5000 + [[{}] * 100] * 4000, topic="t")), bus.open().sid
    yield
    assert post(bus, f"send/{sid}", body).status_code == 204
    assert bus.get("last/Q/t").content.count(b"{}") == 400_000


@case
def ten_megabytes_of_lines(bus):
    lines = b"".join(b'{"station": "S%05d", "mag": 5.1, "lat": 52.38, "lon": 13.06}\n' % n for n in range(160_000))
    yield
    assert post(bus, "pub/Q/picks", lines, NDJSON).json() == {"queue": "Q", "seq": 0, "count": 160_000}


@case
def ten_megabytes_of_messages(bus):
    messages = [message({"station": f"S{n}", "mag": 5.1, "lat": 52.38}, topic="picks") for n in range(90_000)]
    bodies, sid = (json.dumps(messages), b"".join(map(bson.encode, messages))), bus.open().sid
    yield
    assert [post(bus, f"send/{sid}", body).status_code for body in bodies] == [204, 204]
    assert bus.info()["count"] == 180_000


@case
def a_million_numbers_in_the_other_format(bus):
    body = json.dumps(list(range(1_000_000)))
    yield
    assert post(bus, "pub/Q/t", body).status_code == 200
    accept = bearer("hog")["headers"] | {"Accept": "application/bson"}
    for path in ("sub/Q?seq=0&keep=false", "last/Q/t", "last/Q"):
        assert bus.get(path, headers=accept).content.count(b"\x10999999\0") == 1
