import base64
import codecs
import gzip
import json
import math
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import bson
import pytest
from bson.raw_bson import RawBSONDocument

from busserver import Client
from tests.rig.hmb import at, message, payloads, seqs


def test_features_lists_every_capability(any_bus):
    features = any_bus.get("features").json()
    assert set(features["capabilities"]) == {"JSON", "BSON", "INFO", "STREAM", "WINDOW", "FILTER", "REGEX", "OOD"}
    assert features["functions"] == ["SC3MASTER", "WAVESERVER"]


@pytest.mark.parametrize("sent_as", ["json", "bson"])
@pytest.mark.parametrize("read_as", ["json", "bson"])
def test_a_message_arrives_whole_in_either_format(bus, sent_as, read_as):
    data = {"big": 2**63 - 1, "text": "Zürich 100%d\n", "$a.b": [1.5, None, {}]}
    full = message(data, topic="a/b", starttime="2026-01-01 02:00:05+02:00", scMessageType=3, sender="forged")
    assert bus.open(form=sent_as, cid="me").send(full, message(None, topic=None, endtime=None)).status_code == 204
    assert bus.read(form=read_as) == [
        full | {"seq": 0, "sender": "me", "starttime": at(5)},
        {"type": "T", "queue": "Q", "seq": 1, "sender": "me"},
    ]


def test_bson_keeps_every_type(bus):
    known = bson.encode({
        "long": bson.Int64(1), "date": bson.DatetimeMS(-(2**60)), "id": bson.ObjectId(),
        "uuid": bson.Binary(b"x" * 16, 4),
        "decimal": bson.Decimal128("1.10"), "code": bson.Code("x", {"a": 1}), "ref": {"$id": 1, "$ref": "c"},
    })  # fmt: skip
    rare = b"\x06undefined\0" + b"\x0esymbol\0\x02\0\0\0s\0"
    raw = (len(known) + len(rare)).to_bytes(4, "little") + known[4:-1] + rare + b"\0"
    bus.send(message(RawBSONDocument(raw)), message(RawBSONDocument(raw), starttime=datetime(2026, 1, 1)), form="bson")
    session = bus.open({"Q": {"seq": 0, "keep": False}}, "bson")
    with bus.stream(session.path("stream")) as response:
        assert response.read().count(raw) == 2
    assert bus.read()[1]["data"]["decimal"] == "1.10"


def test_what_json_cannot_hold_is_still_delivered(bus):  # field fault 14
    bus.send(message([math.nan, math.inf, datetime(2026, 1, 1), 2**62]), message(b"\0\xff"), message(1), form="bson")
    assert payloads(bus.read()) == [[None, None, at(0), 2**62], base64.b64encode(b"\0\xff").decode(), 1]
    assert math.isnan(bus.read(form="bson")[0]["data"][0])


def nested(depth):
    return [nested(depth - 1)] if depth else 0


GOOD = json.dumps(message(0))
BAD_JSON = {
    '{"type": "EOF", "queue": "Q"}': "message 1: type: 'EOF' is reserved",
    '{"type": "NEW_QUEUE", "queue": "Q"}': "message 1: type",
    '{"type": "", "queue": "Q"}': "message 1: type",
    '{"type": "T"}': "message 1: queue: a name is required",
    '{"type": "T", "queue": "a/b"}': "message 1: queue",
    '{"type": "T", "queue": "busserver.state"}': "message 1: queue",
    '{"type": "T", "queue": ["Q"]}': "message 1: queue: expected a string",
    '{"type": "T", "queue": "Q", "topic": "a\\nb"}': "message 1: topic",
    '{"type": "T", "queue": "Q", "seq": -1}': "message 1: seq",
    '{"type": "T", "queue": "Q", "seq": 9007199254740992}': "message 1: seq",
    '{"type": "T", "queue": "Q", "seq": true}': "message 1: seq",
    '{"type": "T", "queue": "Q", "endtime": "01/02/2026"}': "message 1: endtime",
    '{"type": "T", "queue": "Q", "_id": 1}': "message 1: '_id'",
    '{"type": "T", "queue": "Q", "data": {"a\\u0000": 1}}': "message 1: a key holds a NUL",
    '{"type": "T", "queue": "Q", "data": 9223372036854775808}': "message 1: the integer",
    '{"type": "T", "queue": "Q", "data": NaN}': "NaN",
    '{"type": "T", "queue": "Q", "data": 1e999}': "out of range",
    '{"type": "T", "queue": "Q", "data": "\\ud800 alone, and more text"}': "surrogate",
    '{"type": "T", "queue": "Q", "data": "\\ud800"}': "surrogate",
    json.dumps(message(nested(64))): "message 1: nested more than 64",
    "[" * 100_000: "max_nesting",
    "5": "message 1: expected an object",
    GOOD + ', "1": ' + GOOD: "message 1: its key occurs twice",
    GOOD + ', "x": ' + GOOD: "the key 'x'",
}


def test_a_bad_message_is_named_and_none_of_its_batch_is_stored(bus):
    session = bus.open()
    for bad, cause in BAD_JSON.items():
        response = bus.post(f"send/{session.sid}", '{"0": ' + GOOD + ', "1": ' + bad + "}")
        assert (response.status_code, response.text.count("\n")) == (400, 1), bad
        assert cause in response.text
    good = bson.encode(message(0))
    for bad in (
        good[:-3],
        bson.encode(message(nested(64))),
        bson.encode(message(bson.Timestamp(0, 0))),
    ):
        assert bus.post(f"send/{session.sid}", good + bad).status_code == 400
    assert bus.info() is None
    bus.send(message(nested(63)))
    assert payloads(bus.read(form="bson")) == [nested(63)]


def test_a_message_too_large_for_mongodb_is_refused_on_every_store(bus):
    response = bus.open().send(message([0] * 2_000_000))
    assert (response.status_code, "15 MB" in response.text) == (413, True)


BODY = json.dumps({"0": message("Zürich")}, ensure_ascii=False, indent=1)


def zipped(text):
    """Without the time in gzip's header: the bytes are part of a test's id, which every worker must agree on."""
    return gzip.compress(text.encode(), mtime=0)


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (codecs.BOM_UTF8 + BODY.encode(), {"Content-Type": "Application/JSON; charset=UTF-8"}),
        *((BODY.encode(name), {}) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")),
        (BODY.encode("latin-1"), {"Content-Type": 'text/plain; charset="ISO-8859-1"'}),
        (BODY.replace("\n", "\r\n\r\n").encode(), {"Content-Type": "application/x-www-form-urlencoded"}),
        (BODY.encode(), {"Content-Type": "multipart/form-data"}),
        (zipped(BODY[:9]) + zipped(BODY[9:]), {"Content-Encoding": "gzip"}),
        ([BODY[:9].encode(), BODY[9:].encode()], {}),
        (json.dumps([message("Zürich"), {"type": "HEARTBEAT"}]), {}),
        (json.dumps(message("Zürich", seq=0.0)), {}),
    ],
)
def test_a_body_as_people_save_it_gives_the_same_message(any_bus, body, headers):
    response = any_bus.post(
        f"send/{any_bus.open().sid}", iter(body) if isinstance(body, list) else body, headers=headers
    )
    assert response.status_code == 204, response.text
    assert payloads(any_bus.read()) == ["Zürich"]


@pytest.mark.parametrize(
    ("body", "headers", "cause"),
    [
        (BODY.encode("latin-1"), {}, "not valid UTF-8 at byte"),
        (BODY, {"Content-Type": "application/json; charset=rot13"}, "unknown charset"),
        (BODY, {"Content-Type": "application/bson"}, "invalid BSON"),
        (zipped(BODY)[:-9], {"Content-Encoding": "gzip"}, "cut short"),
        (BODY, {"Content-Encoding": "gzip"}, "not valid gzip"),
        (BODY, {"Content-Encoding": "br"}, "not supported"),
        (b"", {}, "empty"),
    ],
)
def test_a_body_that_cannot_be_read_says_why(any_bus, body, headers, cause):
    response = any_bus.post(f"send/{any_bus.open().sid}", body, headers=headers)
    assert (response.status_code, cause in response.text) == (400, True), response.text


@pytest.mark.parametrize("first_byte", b"{[")
def test_bson_that_begins_like_json_is_bson(any_bus, first_byte):
    padding = "x" * (first_byte - len(bson.encode(message(""))))
    any_bus.send(message(padding), form="bson")
    assert payloads(any_bus.read()) == [padding]


def test_a_json_batch_is_ordered_by_its_keys_as_numbers(any_bus):
    any_bus.post(f"send/{any_bus.open().sid}", json={str(n): message(n) for n in (10, 9, 2)})
    assert payloads(any_bus.read()) == [2, 9, 10]


def test_an_explicit_number_may_jump_ahead_and_fill_a_hole(bus):
    bus.send(message("a", seq=5, topic="t"), message("b"), message("c", seq=3, topic="t"))
    bus.send(message("d", seq=1, topic="t"))
    assert [(each["seq"], each["data"]) for each in bus.read()] == [(1, "d"), (3, "c"), (5, "a"), (6, "b")]
    assert {key: bus.info()[key] for key in ("startseq", "endseq", "count")} == {"startseq": 1, "endseq": 7, "count": 4}


def test_a_restarted_feeder_overwrites_nothing_and_doubles_nothing(bus):  # field fault 16
    bus.send(message({"a": 1, "b": 2}, seq=0), message("old", seq=1))
    bus.send(
        message({"b": 2, "a": 1}, seq=0), message("new", seq=1), message(True, seq=7), message(1, seq=7), form="bson"
    )
    assert [(each["seq"], each["data"]) for each in bus.read()] == [
        (0, {"a": 1, "b": 2}),
        (1, "old"),
        (2, "new"),
        (7, True),
        (8, 1),
    ]
    assert bus.daemon.metric("busserver_renumbered_messages_total") >= 2
    assert "renumbered" in bus.daemon.log


def test_a_repeat_with_the_same_key_is_stored_once(bus):
    def send(data, key="k"):
        return bus.open().send(message(data), message(data, "R"), headers={"Idempotency-Key": key}).status_code

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(send, [1] * 8)) == {204}
    assert (send(2), send(1, "other"), send(1)) == (204, 204, 204)
    assert payloads(bus.read()) == payloads(bus.read("R")) == [1, 2, 1]


def test_a_new_queue_is_announced_once_even_on_an_empty_bus(bus):
    listener = bus.open({"ANNOUNCEMENT": {}})
    assert listener.answer["queue"]["ANNOUNCEMENT"] == {"seq": 0, "error": None}
    bus.fill(2)
    bus.fill(2)
    bus.fill(1, "R")
    assert listener.take(2) == [
        {"type": "NEW_QUEUE", "queue": "ANNOUNCEMENT", "seq": seq, "data": {"name": name}}
        for seq, name in enumerate("QR")
    ]
    assert seqs(bus.read("ANNOUNCEMENT")) == [0, 1]


@pytest.mark.parametrize("name", ["a b?#%", "Zürich", ".a..b.", "q" * 120])
def test_an_unusual_queue_name_works(bus, name):
    bus.fill(2, name)
    session = bus.open({name: {"seq": 0, "keep": False}})
    assert seqs(session.recv(session.until_eof()[0])) == [1]
    assert bus.info(name)["endseq"] == 2


def test_queues_may_differ_in_case_and_buses_may_not(bus):
    bus.send(message(1, "q"), message(2, "Q"))
    assert (payloads(bus.read("q")), payloads(bus.read("Q"))) == ([1], [2])
    response = bus.daemon.bus(bus.name.upper()).open().send(message())
    assert (response.status_code, "case" in response.text) == (400, True)


@pytest.mark.parametrize("name", ["admin", "Local", "x-nmos", "-a", "a.b", "b" * 61, "%ff"])
def test_a_bad_bus_name_is_refused(any_bus, name):
    response = any_bus.daemon.http.post(f"/{name}/open", json={})
    assert (response.status_code, "bus" in response.text) == (400, True)


def test_what_pymongo_would_read_differently_is_stored_as_it_is_delivered(bus):
    once = bson.encode(message(b"1", topic="a"))
    twice = (len(once) + 13).to_bytes(4, "little") + once[4:-1] + bson.encode({"topic": "b"})[4:]
    session, reference = bus.open(), {"x": 1, "$id": 1, "$ref": "c", "$db": None}
    assert bus.post(f"send/{session.sid}", twice * 2).status_code == 204
    assert bus.post(f"send/{session.sid}", bson.encode(message(1, starttime=bson.Code(at(0)))) * 2).status_code == 400
    bus.pub("Q/c", reference)
    assert (list(bus.info()["topics"]), list(bus.read()[2]["data"].items())) == (["b", "c"], list(reference.items()))
    with Client(bus.url) as client:
        assert client.last("Q", "c").data == reference


def test_a_body_sent_to_a_mistyped_route_gets_its_answer(any_bus):
    assert "no such route" in any_bus.post("nope", b"x" * 5_000_000).text
