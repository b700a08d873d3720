"""What browsers, shells and wrong clocks do to /pub and /sub."""

import json
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from tests.rig import eventually, is_quiet
from tests.rig.daemon import STEPPED
from tests.rig.hmb import at, message, payloads, seqs
from tests.rig.nginx import nginx
from tests.rig.sockets import open_socket, topic_socket
from tests.rig.users import bearer, user

EVENTS = {"Accept": "text/event-stream"}
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
FAR = "2211-01-01T00:00:00Z"


def lines(bus, path, **parameters):
    response = bus.get(path, params=parameters)
    assert response.status_code == 200, response.text
    return [json.loads(line) for line in response.iter_lines() if line.strip()]


@pytest.mark.parametrize("start", [{}, {"seq": -1}], ids=["from the oldest", "from the head"])
@pytest.mark.parametrize("bad_first", [True, False])
def test_a_record_from_a_wrong_clock_does_not_end_a_window(bus, start, bad_first):  # field fault 57
    sent = [message("bad", topic="other", starttime=FAR), message(0, topic="t", starttime=at(0))]
    bus.send(*(sent if bad_first else sent[::-1]))
    with bus.stream("sub/Q/t", params={"starttime": at(1), "endtime": at(10)} | start) as response:
        received = (json.loads(line)["data"] for line in response.iter_lines())
        for second in (5, 6):
            bus.send(message("bad", starttime=FAR), message(second, topic="t", starttime=at(second)))
            assert next(received) == second
        bus.send(message(11, starttime=at(11)))
        assert list(received) == []
    assert payloads(lines(bus, "sub/Q/t", starttime=at(1), endtime=at(5), **start)) == ([] if start else [5])


def test_a_window_of_forecasts_ends(any_bus):
    now = datetime.now(UTC)
    any_bus.send(*(message(day, starttime=(now + timedelta(day)).isoformat()) for day in range(4)))
    assert payloads(lines(any_bus, "sub/Q", endtime=(now + timedelta(1.5)).isoformat())) == [0, 1]


def test_a_queue_whose_times_all_lie_ahead_ends_its_windows(bus):
    bus.send(*(message(year, starttime=f"{year}-01-01") for year in (2211, 2212, 2213)))
    assert payloads(lines(bus, "sub/Q", endtime="2212-06-01")) == [2211, 2212]
    assert lines(bus, "sub/Q", endtime=at(0)) == []


@pytest.mark.parametrize(
    ("path", "parameters", "warning"),
    [
        ("timed", {"starttime": "2021-01-01", "endtime": "2021-01-02"}, "ends at 2020-01-01"),  # field fault 58
        ("timeless", {"starttime": "2021-01-01"}, "since and until"),  # 62
        ("tim*", {}, "no wildcards"),  # 72
        ("tür", {}, "queue 't%C3%BCr': it does not exist yet"),
        ("timed", {"endtime": "2021-01-02", "keep": False}, None),
        ("timed", {"endtime": "2019-01-01"}, None),
    ],
)
def test_a_reader_is_told_why_it_may_get_nothing(any_bus, path, parameters, warning):
    any_bus.send(message(0, "timed", starttime="2020-01-01"), message(0, "timeless"))
    found = any_bus.request("HEAD", f"sub/{path}", params=parameters).headers.get("Busserver-Warning")
    assert found is None if warning is None else warning in found


@pytest.mark.parametrize("operand", ["2026-01-01T00:00:40Z", "2026-01-01 01:00:40+01:00", 1767225640])
def test_a_filter_compares_the_two_times_as_times(any_bus, operand):  # field fault 61
    any_bus.send(*(message([{"starttime": operand}], starttime=at(second)) for second in (39, 40, 41)))
    for condition, wanted in (
        ({"$lt": operand}, [0]),
        (operand, [1]),
        ({"$not": {"$gte": operand}}, [0]),
        ({"$nin": [operand]}, [0, 2]),
        ({"$regex": "41"}, [2]),
    ):
        assert seqs(any_bus.read(filter={"$or": [{"starttime": condition}]})) == wanted
    assert seqs(any_bus.read(filter={"data": {"$elemMatch": {"starttime": operand}}})) == [0, 1, 2]
    assert seqs(any_bus.read(form="bson", filter={"starttime": datetime(2026, 1, 1, 0, 0, 40)})) == [1]


def test_until_selects_by_arrival_and_ends(start):  # field fault 62
    bus = start(program=STEPPED).bus()
    for n in range(3):
        bus.pub("Q", n)
        bus.daemon.advance(1)
    arrivals = [each["_arrival"] for each in lines(bus, "sub/Q", seq=0, keep=False, arrival=True)]
    assert seqs(lines(bus, "sub/Q", until=arrivals[1])) == [0, 1]
    assert seqs(lines(bus, "sub/Q", since=arrivals[1], until=arrivals[1])) == [1]
    assert "before since" in bus.get("sub/Q", params={"since": arrivals[1], "until": arrivals[0]}).text
    first_id = bus.get("sub/Q", params={"until": arrivals[1]}, headers=EVENTS).text.split()[1]
    assert seqs(lines(bus, "sub/Q", since="0s", until="1h", lastEventId=first_id)) == [0, 1]
    soon = datetime.fromtimestamp(bus.daemon.time_of_day + 60.5, UTC).isoformat()
    session = bus.open({"Q": {"until": soon}})
    bus.daemon.advance(60)
    bus.pub("Q", 3)
    assert (seqs(session.take(4)), session.answer["queue"]["Q"]["until"][:21]) == ([0, 1, 2, 3], soon[:21])
    bus.daemon.advance(5)
    assert session.until_eof() == []


def test_limit_ends_a_stream_after_so_many_messages(any_bus):
    any_bus.fill(5)
    any_bus.fill(5, "R")
    assert [len(lines(any_bus, "sub/Q,R", seq=0, limit=limit)) for limit in (1, 5, 7)] == [1, 5, 7]
    assert any_bus.get("sub/Q?seq=3&limit=1", headers=EVENTS).text.split("\n")[2::3][:2] == ["id: 3", "id: end"]
    assert [any_bus.get(f"sub/Q?limit={bad}").status_code for bad in (0, "x")] == [400, 400]
    with any_bus.stream("sub/Q?limit=1") as response:
        any_bus.fill(3)
        assert seqs(map(json.loads, response.iter_lines())) == [5]


def test_a_topic_in_the_path_is_literal(any_bus):
    topics = ["a/*", "a/b", "!a,b", ""]
    any_bus.send(*(message(topic=topic) for topic in topics))
    assert seqs(lines(any_bus, "sub/Q", seq=0, keep=False, topics="a/*")) == [0, 1]
    found = [seqs(lines(any_bus, f"sub/Q/{topic}", seq=0, keep=False)) for topic in topics]
    assert (found, any_bus.get("sub/Q/a?topics=b").status_code) == ([[0], [1], [2], [0, 1, 2, 3]], 400)


def test_a_token_in_the_url_is_for_reads_and_sockets_and_stays_out_of_logs(launch, tmp_path):  # field fault 64
    daemon = launch("--prefix", "/bus", config=user("s3cret", read=["*/*"], write=["*/*"]))
    with nginx(tmp_path, daemon) as proxy:
        proxy.post("demo/pub/Q/t", content="1", **bearer("s3cret"))
        statuses = [
            proxy.request(*line.split()).status_code
            for line in (
                "GET demo/sub/Q?keep=false&access_token=s3cret&lastEventId=",
                "GET demo/last/Q/t?access_token=s3cret",
                "GET demo/last/Q/t?access_token=wrong",
                "POST demo/pub/Q?access_token=s3cret",
            )
        ]
        with open_socket(f"{proxy.base_url}demo/stream?access_token=s3cret") as socket:
            assert json.loads(socket.recv(30))["topic"] == "stream/auth_ack"
        daemon.kill()
        statuses.append(proxy.get("demo/last/Q/t?access_token=s3cret").status_code)
    assert statuses == [200, 200, 401, 400, 502]
    logs = [daemon.log_file, *tmp_path.glob("*.log"), tmp_path / "nginx-errors"]
    assert (len(logs), [each for each in logs if "s3cret" in each.read_text()]) == (4, [])


@pytest.mark.parametrize("flag", ["--max-connections", "--max-subscriptions"])
def test_an_event_source_is_told_to_come_back_in_place_of_a_503(launch, flag):  # field fault 65
    bus = launch(flag, 1).bus()
    with bus.stream("sub/Q"):
        plain, events = (httpx.get(f"{bus.url}/sub/Q", headers=each, trust_env=False) for each in ({}, EVENTS))
    assert (plain.status_code, events.status_code, events.text) == (503, 200, f": {plain.text}retry: 1000\n")


def test_text_comes_back_as_it_was_sent_to_clients_that_split_lines_widely(any_bus):  # field fault 66
    text = "22 °C\u2028\u2029\x85\\\u2028"
    any_bus.pub("Q", text)
    response = any_bus.get("sub/Q?seq=0&keep=false", headers=EVENTS)
    assert response.charset_encoding == "utf-8"
    assert [json.loads(line[5:])["data"] for line in response.iter_lines() if line.startswith("data:")] == [text]
    assert payloads(lines(any_bus, "sub/Q", seq=0, keep=False, arrival=True)) == [text]
    with any_bus.open({"Q": {"seq": 0}}).stream() as stream:
        assert next(stream)["data"] == text


@pytest.mark.parametrize(
    ("query", "body", "headers", "data", "warning"),
    [
        ("as=text", "1234e56", FORM, "1234e56", None),
        ("as=text", '{"a": 1}\n'.encode("utf-16"), {"Content-Type": "application/json"}, '{"a": 1}\n', None),
        ("", "1234e56", {"Content-Type": "text/plain"}, 1234e56, "as=text"),
        ("", "1" * 20, {"Content-Type": "text/plain"}, "1" * 20, None),
        ("", "payload=%7B%22a%22%3A+1%7D", FORM, "payload=%7B%22a%22%3A+1%7D", "as=form"),
        ("as=form", "payload=%7B%22a%22%3A+1%7D", FORM, {"a": 1}, None),
        ("as=form", "a=t%C3%BCr+1&b=&a=08001\r\n", FORM, {"a": ["tür 1", "08001"], "b": ""}, None),
        ("as=form", "a=t%FCr", {"Content-Type": FORM["Content-Type"] + "; charset=latin-1"}, {"a": "tür"}, None),
        ("", "'{mag:5.1}'", FORM, "'{mag:5.1}'", "cmd.exe"),
        ("", "a=1", FORM, "a=1", None),
    ],
    ids=range(10),
)
def test_a_body_is_stored_as_asked_or_with_a_warning(any_bus, query, body, headers, data, warning):  # field fault 67
    answer = any_bus.post(f"pub/Q?{query}", body, headers=headers).json()
    assert payloads(any_bus.read()) == [data]
    assert "warning" not in answer if warning is None else warning in answer["warning"]


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def upload(daemon, path, *headers):
    head = [f"PUT {path} HTTP/1.1", "Host: here", "Transfer-Encoding: chunked", "Connection: close", *headers, "\r\n"]
    return daemon.connect("\r\n".join(head).encode())


def test_a_stream_is_stored_line_by_line_with_no_limit_of_time_or_size(launch):  # field fault 68
    bus = launch("-p", 1, program=STEPPED).bus("demo")
    with upload(bus.daemon, "/demo/pub/Q?stream=true") as wire, upload(bus.daemon, "/demo/pub/R") as whole:
        wire.sendall(chunk(b'\xef\xbb\xbf{"n": 0}\r\n\r\nplain \xc3'))
        eventually(bus.info)
        bus.daemon.advance(59)
        assert is_quiet(whole)
        bus.daemon.advance(2)
        assert b"stream=true" in whole.recv(999)
        wire.sendall(chunk(b"\xbc\n" + b"1\n" * 1000 + b"2") + chunk(b""))
        assert wire.makefile("rb").read().endswith(b'{"queue":"Q","seq":0,"count":1003}\n')
    assert payloads(bus.read()) == [{"n": 0}, "plain ü", *[1] * 1000, 2]


@pytest.mark.parametrize(
    ("bad", "cause"), [(b"{x\n4\n", "invalid JSON"), (b'"\xff"\n', "UTF-8"), (b"1" * 2000, "max_body")]
)
def test_a_stream_ends_at_its_bad_line_and_says_what_was_stored(launch, bad, cause):
    bus = launch("-p", 1).bus("demo")
    with upload(bus.daemon, "/demo/pub/Q?stream=true", "Content-Type: application/x-ndjson") as wire:
        wire.sendall(chunk(b"[1,\n2]\n" + bad))
        answer = wire.makefile("rb").read().decode()
    assert all(each in answer for each in ("line 3: ", cause, "before it: 1")), answer
    assert (payloads(bus.read()), bus.daemon.metric("busserver_pending_bytes")) == ([[1, 2]], 0)


def test_a_stream_passes_through_nginx_line_by_line(launch, tmp_path):
    daemon = launch(prefix="/bus")

    def producer():
        for count in (1, 2):
            yield b"1\n"
            eventually(lambda count=count: (daemon.bus("demo").info() or {}).get("count") == count)

    with nginx(tmp_path, daemon) as proxy:
        assert proxy.put("demo/pub/Q?stream=true", content=producer()).json()["count"] == 2


@pytest.mark.parametrize("was_sent", [False, True], ids=["while offline", "unacknowledged"])
def test_a_socket_gets_each_topics_latest_message_after_retention(start, was_sent):  # field fault 63
    bus = start("-q", 1, program=STEPPED).bus()
    with topic_socket(bus) as client:
        client.subscribe("things/door1/#", 5)
        if was_sent:
            bus.pub("things/door1/state", "open")
            client.receive()
    if not was_sent:
        bus.pub("things/door1/state", "open")
    bus.send(*(message("x" * 100_000, "things", topic="camera") for _ in range(40)))
    bus.daemon.advance_until(lambda: bus.info("things")["startseq"] > 1)
    with topic_socket(bus) as client:
        latest = next(each for each in iter(client.receive, None) if each["body"] == "open")
        assert (latest["topic"], "message_id" in latest) == ("things/door1/state", True)
