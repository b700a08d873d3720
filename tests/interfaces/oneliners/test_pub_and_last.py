import codecs
import json

import pytest

from tests.rig.hmb import at, message, payloads

FORM, NDJSON = "application/x-www-form-urlencoded", "application/x-ndjson"


def test_pub_answers_with_the_number_and_reaches_hmb(bus):
    assert bus.pub("Q/a/b c", {"mag": 5.1}) == {"queue": "Q", "seq": 0, "count": 1}
    assert bus.request("PUT", "pub/Q?type=X&starttime=2026-01-01T02:00:01+02:00", json=[1]).json()["seq"] == 1
    assert bus.read(form="bson") == [
        {"seq": 0, "type": "MSG", "queue": "Q", "topic": "a/b c", "data": {"mag": 5.1}, "sender": "pub"},
        {"seq": 1, "type": "X", "queue": "Q", "starttime": at(1), "data": [1], "sender": "pub"},
    ]


@pytest.mark.parametrize(
    ("kind", "body", "stored"),
    [
        (FORM, b"a=1&b=%zz", ["a=1&b=%zz"]),
        (FORM, b"[warn] disk", ["[warn] disk"]),
        (FORM, b" 42\n", [42]),
        (None, codecs.BOM_UTF8 + b'{"a": 1}\r\n', [{"a": 1}]),
        ("text/plain", b"{broken", ["{broken"]),
        ("text/plain; charset=latin-1", "Zürich".encode("latin-1"), ["Zürich"]),
        ("text/plain", "Zürich".encode("utf-16"), ["Zürich"]),
        ("application/geo+json", b"[1, 2]", [[1, 2]]),
        ("application/octet-stream", b'{"a": 1}\xff', [b'{"a": 1}\xff']),
        (NDJSON, b'{"a": 1}\n[2]\n3', [{"a": 1}, [2], 3]),
        (NDJSON, '\r\n{\r\n "a": 1\r\n}\r\n\r\n[2]\r\n3\r\n'.encode("utf-16"), [{"a": 1}, [2], 3]),
    ],
)
def test_the_content_type_says_what_the_body_is(any_bus, kind, body, stored):
    assert any_bus.post("pub/Q", body, headers={"Content-Type": kind} if kind else {}).json()["count"] == len(stored)
    assert payloads(any_bus.read(form="bson")) == stored


@pytest.mark.parametrize(
    ("path", "kind", "body", "cause"),
    [
        ("Q", FORM, b"{mag: 5}", "invalid JSON"),
        ("Q", FORM, b'[{"a": 1},', "invalid JSON"),
        ("Q", FORM, b"\xff\x00\x01", "application/octet-stream"),
        ("Q", FORM, b"[123456789012345678901234567890]", "64 bits"),
        ("Q", "application/json", b"", "empty"),
        ("Q", NDJSON, b"1\n\n{x}\n", "line 3: invalid JSON"),
        ("Q", NDJSON, b'1\n{"\\u0000": 1}', "line 2: a key holds a NUL"),
        ("Q?topic=a", FORM, b"1", "unknown parameter 'topic'"),
        ("Q?type=HEARTBEAT", FORM, b"1", "reserved"),
        ("Q?endtime=soon", FORM, b"1", "endtime"),
        ("a,b", FORM, b"1", "queue"),
        ("Q/a%0Ab", FORM, b"1", "topic"),
    ],
)
def test_a_bad_pub_says_why_and_stores_nothing(any_bus, path, kind, body, cause):
    response = any_bus.post(f"pub/{path}", body, headers={"Content-Type": kind})
    assert (response.status_code, cause in response.text, any_bus.info()) == (400, True, None), response.text


def test_a_repeat_gets_the_same_answer(bus):
    headers = {"Idempotency-Key": "k", "Content-Type": NDJSON}
    bus.fill(1)
    answers = [bus.post(f"pub/{path}", b"1\n2", headers=headers).json() for path in ("Q/a", "Q/b", "Q/a")]
    assert ([each["seq"] for each in answers], bus.info()["endseq"]) == ([1, 3, 1], 5)


def test_last_is_each_topics_highest_number_until_it_is_cleared(bus):
    assert (bus.get("last/Q/a").status_code, bus.get("last/Q").json()) == (404, {})
    bus.send(message(1, topic="a/x", seq=5), message(2, topic="b"), message(3), message(0, topic="a/x", seq=2))
    assert bus.get("last/Q/a/x").json() == bus.read(seq=5)[0]

    def states(**query):
        return {topic: each["data"] for topic, each in bus.get("last/Q", params=query).json().items()}

    assert states() == {"a/x": 1, "b": 2, "": 3}
    assert states(topics="a*,b", filter=json.dumps({"data": {"$gt": 1}})) == {"b": 2}
    assert bus.request("DELETE", "last/Q/a/x").json() == {"queue": "Q", "seq": 8, "count": 1}
    bus.send(message("late", topic="a/x", seq=3))
    assert (bus.get("last/Q/a/x").status_code, states()) == (404, {"b": 2, "": 3})
    assert bus.read(seq=8)[0]["type"] == "TOMBSTONE"


def test_last_lists_many_topics(bus):
    bus.send(*(message("x" * 300, topic=str(n)) for n in range(2500)))
    assert list(bus.get("last/Q").json()) == [str(n) for n in range(2500)]


def test_a_dropped_queue_is_gone_and_its_numbering_goes_on(bus):
    bus.fill(3, topic="t")
    follower = bus.open({"Q": {}})
    assert [bus.request("DELETE", "queues/Q").status_code for _ in range(2)] == [204, 404]
    assert (bus.info(), bus.get("last/Q").json(), bus.open({"Q": {}}).start) == (None, {}, None)
    assert bus.pub("Q", "back")["seq"] == 3
    assert payloads(bus.read()) == payloads(follower.recv()) == ["back"]
    assert (len(bus.read("ANNOUNCEMENT")), list(bus.info()["topics"])) == (2, [""])
