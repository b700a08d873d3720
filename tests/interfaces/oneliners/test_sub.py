import json
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import bson
import httpx
import pytest

from tests.cli import output
from tests.rig import eventually
from tests.rig.daemon import STEPPED
from tests.rig.hmb import at, message, payloads, seqs

SSE = {"Accept": "text/event-stream"}


def lines(bus, path, **query):
    response = bus.get(f"sub/{path}", params={"keep": "false"} | query)
    assert (response.status_code, response.headers["Content-Type"]) == (200, "application/x-ndjson"), response.text
    return [json.loads(line) for line in response.text.splitlines()]


def blocks(response):
    block = {}
    for line in response.iter_lines():
        if line:
            name, _, value = line.partition(":")
            block[name] = value.removeprefix(" ")
        else:
            yield block
            block = {}


def events(response):
    return (block | {"data": json.loads(block["data"])} for block in blocks(response) if "data" in block)


def resuming(event_id):
    return SSE | {"Last-Event-ID": event_id}


def test_a_line_is_the_message_as_hmb_has_it(bus):
    bus.send(*(message({"n": n}, topic="ab"[n % 2], starttime=at(n)) for n in range(6)), message(b"\0"), form="bson")
    assert lines(bus, "Q", seq=0) == bus.read()
    assert seqs(lines(bus, "Q", seq=1, endseq=4, topics="a,c", keep="true")) == [2, 4]
    assert seqs(lines(bus, "Q", starttime=at(1), endtime=at(3), filter='{"data.n": {"$ne": 2}}', keep="true")) == [1, 3]
    assert (lines(bus, "Q"), seqs(lines(bus, "Q", seq=-2))) == ([], [6])


def test_since_goes_by_arrival(bus):
    bus.fill(2)
    assert seqs(lines(bus, "Q", since="1h")) == seqs(lines(bus, "Q", since="2020-01-01")) == [0, 1]
    eventually(lambda: lines(bus, "Q", since="100ms") == [])
    bus.fill(1)
    assert seqs(lines(bus, "Q", since=bus.info()["arrival"])) == [2]


def test_a_queue_is_waited_for_with_heartbeats(bus):
    with bus.stream("sub/Q?heartbeat=0.1") as response:
        text = response.iter_text()
        assert next(text).strip() == ""
        bus.fill(1)
        assert json.loads(next(each for each in text if each.strip()))["seq"] == 0
    with bus.stream("sub/Q?heartbeat=0.1", headers=SSE) as response:
        assert list(islice(blocks(response), 2)) == [{"id": "0"}, {"": ""}]


def test_nothing_to_send_ends_at_once(bus):  # field fault 8
    assert lines(bus, "none") == []
    bus.send(message(starttime=at(100)))
    assert lines(bus, "Q", starttime=at(0), endtime=at(1), keep="true") == []


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("topic=a", "unknown parameter 'topic'"),
        ("seq=x", "seq"),
        ("seq=1&seq=2", "more than once"),
        ("keep=maybe", "keep"),
        ("filter={", "filter"),
        ("since=60", "add a unit"),
        ("last=true&seq=0", "last"),
        ("heartbeat=-1", "heartbeat"),
        ("starttime=2026-02-01&endtime=2026-01-01", "before starttime"),
    ],
)
def test_a_bad_parameter_is_named(any_bus, query, cause):
    response = any_bus.get(f"sub/Q?{query}")
    assert (response.status_code, cause in response.text) == (400, True), response.text


def test_three_queues_resume_from_any_event(bus):  # field fault 7
    bus.send(*(message(n, queue) for n in range(10) for queue in "ABC"))
    kept, headers = [], SSE
    while len(kept) < 30:
        with bus.stream("sub/A,B,C?seq=0", headers=headers) as response:
            kept += islice(events(response), 5)
        headers = resuming(kept[-1]["id"])
    assert [[e["data"]["seq"] for e in kept if e["data"]["queue"] == queue] for queue in "ABC"] == [list(range(10))] * 3
    assert bus.get("sub/A,B", headers=headers).status_code == 400


def test_a_connection_lost_before_its_first_event_loses_nothing(bus):
    bus.fill(2)
    with bus.stream("sub/Q", headers=SSE) as response:
        opening = next(blocks(response))
    bus.fill(1)
    with bus.stream("sub/Q", headers=resuming(opening["id"])) as response:
        assert next(events(response))["data"]["seq"] == 2


def test_a_finished_event_source_gets_204(bus):
    bus.fill(2)
    *_, last_event, closing = blocks(bus.get("sub/Q?seq=0&keep=false", headers=SSE))
    assert bus.get("sub/Q?seq=0&keep=false", headers=resuming(last_event["id"])).status_code == 204
    assert [each["id"] for each in events(bus.get("sub/Q?seq=0&keep=false", headers=resuming("0")))] == ["1"]
    bus.fill(1)
    assert bus.get("sub/Q?seq=0&keep=false", headers=resuming(closing["id"])).status_code == 204


def test_a_position_beyond_the_head_gets_409(bus):  # field fault 5
    bus.fill(3)
    for response in (bus.get("sub/Q?seq=4"), bus.get("sub/Q", headers=resuming("3"))):
        assert (response.status_code, "head, which is 3" in response.text) == (409, True)


def test_loss_is_reported_and_state_outlives_it(start):  # field fault 3
    daemon = start(config='[[retention]]\nmax_age = "1h"', program=STEPPED)
    bus = daemon.bus()
    bus.fill(3, topic="t")
    daemon.advance(3599)
    assert bus.info()["count"] == 3
    daemon.advance_until(lambda: bus.info()["count"] == 0)
    gap = {"type": "GAP", "gap": {"queue": "Q", "seq": 1, "endseq": 2}}
    assert lines(bus, "Q", seq=1) == [gap]
    assert list(events(bus.get("sub/Q?keep=false", headers=resuming("0")))) == [
        {"id": "2", "event": "gap", "data": gap}
    ]
    assert (lines(bus, "Q", since="1d"), payloads(lines(bus, "Q", last="true"))) == ([], [2])


def test_state_then_live_resumes_in_the_midst_of_the_state(bus):
    bus.send(*(message(topic=topic) for topic in "abcabd"))
    with bus.stream("sub/Q?last=true", headers=SSE) as response:
        first = next(events(response))
    bus.send(message(topic="b"))
    rest = events(bus.get("sub/Q?last=true&keep=false", headers=resuming(first["id"])))
    assert [each["data"]["seq"] for each in (first, *rest)] == [2, 3, 5, 6]


def test_state_then_live_has_no_gap_while_publishing_goes_on(bus):
    def publish(round):
        bus.send(*(message("x" * 500, topic=str(n)) for n in range(round % 2, 1000, 1 + (round > 0))))

    publish(0)
    with ThreadPoolExecutor(1) as pool:
        publishing = pool.map(publish, range(1, 9))
        with bus.stream("sub/Q?last=true&endseq=4999") as response:
            received = [json.loads(line) for line in response.iter_lines()]
        list(publishing)
    assert seqs(received) == sorted(set(seqs(received)))
    assert {each["topic"]: each for each in received} == bus.get("last/Q").json()


def test_a_replay_that_is_cut_short_does_not_look_complete(launch):
    daemon = launch()
    with daemon.bus().stream("sub/Q?endseq=5") as finite, daemon.bus().stream("sub/Q") as endless:
        daemon.process.terminate()
        assert endless.read() == b""
        with pytest.raises(httpx.RemoteProtocolError):
            finite.read()


def test_bson_and_arrival_times_can_be_asked_for(any_bus):
    any_bus.send(message(b"\0"), form="bson")
    arrival = {"_arrival": any_bus.info()["arrival"]}
    response = any_bus.get("sub/Q?seq=0&keep=false&arrival=true", headers={"Accept": "application/bson"})
    assert bson.decode_all(response.content) == [any_bus.read(form="bson")[0] | arrival]
    assert lines(any_bus, "Q", seq=0, arrival="true") == [any_bus.read()[0] | arrival]


def test_resuming_keeps_the_time_that_since_first_meant(launch, tmp_path):
    bus = launch(program=STEPPED).bus()
    recv = ("recv", bus.url, "Q", "--since", "10m", "--no-keep", "--state", tmp_path / "state")
    bus.fill(1)
    bus.daemon.advance(599)
    assert seqs(lines(bus, "Q", since="10m")) == [0]
    bus.daemon.advance(2)
    opening, _ = blocks(bus.get("sub/Q?since=10m&keep=false", headers=SSE))
    assert output(*recv) == b""
    bus.fill(1)
    bus.daemon.advance(601)
    assert lines(bus, "Q", since="10m") == []
    resumed = events(bus.get("sub/Q?since=10m&keep=false", headers=resuming(opening["id"])))
    assert [each["data"]["seq"] for each in resumed] == [json.loads(output(*recv))["seq"]] == [1]


def test_a_finite_stream_ends_for_http_1_0(any_bus):
    request = f"GET /{any_bus.name}/sub/Q?keep=false HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"
    with any_bus.daemon.connect(request.encode()) as connection, connection.makefile("rb") as response:
        assert response.read().startswith(b"HTTP/1.1 200")
