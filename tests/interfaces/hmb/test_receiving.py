import json
import select
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from tests.rig import ROOT
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads, seqs


def test_recv_keeps_to_about_its_limit(bus):
    bus.send(*(message("x" * 900) for _ in range(30)))
    session = bus.open({"Q": {"seq": 0}}, recv_limit=4)
    assert 3 <= len(session.recv()) <= 6


def test_a_stream_has_heartbeats_and_ends_as_a_json_document(launch):
    bus = launch(program=STEPPED).bus()
    bus.fill(1)
    session = bus.open({"Q": {"seq": 0, "endseq": 2}}, heartbeat=30)
    with bus.stream(session.path("stream")) as response:
        assert (response.headers["X-Accel-Buffering"], response.headers["Cache-Control"]) == ("no", "no-store")
        lines = response.iter_lines()
        seen = [next(lines)]
        for seconds in (29, 31):
            bus.daemon.advance(seconds)
            bus.fill(1)
            seen.append(next(lines))
        document = json.loads("".join([*seen, *lines]))
    types = [document[str(n)]["type"] for n in range(len(document))]
    assert types == ["T", "T", "HEARTBEAT", "T", "EOF"]


@pytest.mark.parametrize("form", ["json", "bson"])
def test_a_large_message_arrives_among_small_ones(bus, form):
    data = ["a", "%d" * 1_500_000, "b"]
    bus.fill(1)
    live = bus.open({"Q": {}}, form)
    bus.send(*map(message, data))
    assert payloads(live.take(3)) == payloads(bus.read(form=form, seq=1)) == data


def test_a_single_queue_rolls_back_to_any_message(bus):
    bus.send(*(message("x" * 1000) for _ in range(40)))
    session = bus.open({"Q": {"seq": 5, "keep": False}}, recv_limit=2)
    received = session.until_eof()
    assert seqs(session.recv(received[1]) + session.until_eof()) == list(range(7, 40))
    for cursor in ("Q/4", "Q/40", "Q/x", "Q/-2", "other/6"):
        assert bus.get(f"recv/{session.sid}/{cursor}").status_code == 400


def test_three_queues_resume_after_lost_replies(bus):  # field fault 7
    bus.send(*(message("x" * 300, queue) for _ in range(60) for queue in "ABC"))
    session = bus.open({queue: {"seq": 0, "keep": False} for queue in "ABC"}, recv_limit=3)
    kept = session.recv()
    while kept[-1] != {"type": "EOF"}:
        session.recv(kept[-1])  # this reply is lost
        reply = session.recv(kept[-1])
        kept += reply if reply[-1] == {"type": "EOF"} else reply[: len(reply) // 2 + 1]  # and this one cut short
    assert [seqs(each for each in kept if each.get("queue") == queue) for queue in "ABC"] == [list(range(60))] * 3
    assert bus.get(session.path("recv", kept[0])).status_code == 400


def test_three_queues_resume_after_a_lost_connection(bus):  # field fault 7
    bus.send(*(message(n, queue) for n in range(50) for queue in "ABC"))
    session = bus.open({queue: {"seq": 0} for queue in "ABC"})
    kept = []
    while len(kept) < 150:
        with session.stream(kept[-1] if kept else None) as stream:
            kept += islice(stream, 30)
    assert [seqs(each for each in kept if each["queue"] == queue) for queue in "ABC"] == [list(range(50))] * 3


def test_a_reply_that_could_not_be_written_is_sent_again(launch):
    daemon = launch()
    bus = daemon.bus()
    bus.send(message("x" * 9_000_000))
    session = bus.open({"Q": {"seq": 0, "keep": False}})
    with daemon.get_raw(f"/{bus.name}/recv/{session.sid}", receive_buffer=4096) as stalled:
        assert stalled.recv(12) == b"HTTP/1.1 200"
    daemon.wait_for_readers(0)
    assert seqs(session.until_eof()) == [0]


def test_a_poll_that_was_given_up_takes_no_message(launch):
    daemon = launch()
    bus = daemon.bus()
    session = bus.open({"Q": {"wait": True}})
    with daemon.get_raw(f"/{bus.name}/recv/{session.sid}"):
        daemon.wait_for_readers(1)
    daemon.wait_for_readers(0)
    bus.fill(1)
    assert seqs(session.recv()) == [0]


def test_a_new_request_ends_the_one_before(launch):
    daemon = launch()
    bus = daemon.bus()
    session = bus.open({"Q": {"wait": True}})
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(session.recv)
        daemon.wait_for_readers(1)
        with session.stream() as second:
            assert first.result() == []
            with session.stream() as third:
                assert list(second) == []
                bus.fill(1)
                assert next(third)["seq"] == 0


def test_a_session_expires_only_while_idle(launch):
    bus = launch(program=STEPPED).bus()
    idle, busy = bus.open(), bus.open({"Q": {"wait": True}})
    with busy.stream():
        bus.daemon.advance(119)
        assert bus.get("status").json()["session"].keys() == {idle.sid, busy.sid}
        bus.daemon.advance(2)
        assert list(bus.get("status").json()["session"]) == [busy.sid]
    assert busy.send({"type": "HEARTBEAT"}).status_code == 204
    response = idle.send(message())
    assert (response.status_code, "unknown session" in response.text) == (400, True)
    assert bus.daemon.bus().get(f"recv/{busy.sid}").status_code == 400


def test_at_the_limit_an_address_loses_its_longest_idle_session(launch):
    bus = launch("-c", 2).bus()
    first, second = bus.open({"Q": {"wait": True}}), bus.open()
    first.send({"type": "HEARTBEAT"})
    third = bus.open({"Q": {"wait": True}})
    assert second.send(message()).status_code == 400
    with first.stream(), third.stream():
        response = bus.post("open")
        assert (response.status_code, response.headers["Retry-After"]) == (503, "1")


@pytest.mark.parametrize(
    ("flags", "address"),
    [([], "127.0.0.1"), (["-F"], "192.0.2.7"), (["-F", "--trusted-proxy", "192.0.2.1"], "127.0.0.1")],
)
def test_forwarded_addresses_are_believed_only_from_trusted_proxies(launch, flags, address):
    bus = launch(*flags).bus(headers={"X-Forwarded-For": "198.51.100.1, 192.0.2.7"})
    sid = bus.open().sid
    assert bus.get("status").json()["session"][sid]["address"].startswith(address + ":")


def test_a_forwarded_address_counts_also_with_a_port(launch):
    daemon = launch("-F")
    for given, shown in [
        ("192.0.2.7:51234", "192.0.2.7"),
        ("[2001:db8::7]:51234", "[2001:db8::7]"),
        ("[2001:db8::7]", "[2001:db8::7]"),
        ("2001:db8::7, 127.0.0.1:80", "[2001:db8::7]"),
    ]:
        bus = daemon.bus(headers={"X-Forwarded-For": given})
        sid = bus.open().sid
        assert bus.get("status").json()["session"][sid]["address"].rpartition(":")[0] == shown


def test_the_example_prints_each_message_as_it_arrives_across_a_restart(launch):
    daemon = launch()
    bus = daemon.bus()
    with subprocess.Popen(
        [sys.executable, ROOT / "examples/follow.py", bus.url, "Q"], stdout=subprocess.PIPE
    ) as example:
        try:
            for data in ({"mag": 5.1}, "again"):
                bus.send(message(data))
                assert select.select([example.stdout], [], [], 8)[0], "it waited for the next heartbeat"
                assert json.loads(example.stdout.readline())["data"] == data
                daemon.restart()
        finally:
            example.kill()


def test_a_replay_is_whole_when_messages_are_far_larger_than_the_average(bus):
    bus.fill(3000)
    for _ in range(3):
        bus.send(message("x" * 7_000_000), message("small"))
    assert seqs(bus.read(form="bson", seq=2990)) == list(range(2990, 3006))


def test_a_heartbeat_may_be_a_fraction(any_bus):  # field fault 56
    assert any_bus.open({"Q": {"wait": True, "oowait": 0.5}}, "bson", heartbeat=0.25).recv() == [{"type": "HEARTBEAT"}]


def test_minus_one_goes_back_to_where_the_session_began(bus):  # field fault 60
    bus.fill(3)
    session, start = bus.open({"Q": {"seq": 1}, "R": {"wait": True}}), {"queue": "Q", "seq": -1}
    bus.fill(1, "R")
    for _ in range(2):
        messages = session.recv(start)
        while len(messages) < 3:
            messages += session.recv(messages[-1])
        assert sorted((each["queue"], each["seq"]) for each in messages) == [("Q", 1), ("Q", 2), ("R", 0)]


@pytest.mark.parametrize("has_a_message", [True, False])
def test_a_reply_with_only_a_gap_notice_is_sent_again_until_it_is_named(any_bus, has_a_message):
    any_bus.fill(1)
    session = any_bus.open({"Q": {"seq": 0 if has_a_message else 1}}, gaps=True, heartbeat=0.2)
    last = session.recv()[-1] if has_a_message else {"queue": "Q", "seq": -1}
    any_bus.fill(2)
    any_bus.request("DELETE", "queues/Q")
    notice, heartbeat = {"type": "GAP", "gap": {"queue": "Q", "seq": 1, "endseq": 2}}, {"type": "HEARTBEAT"}
    assert [session.recv(last) for _ in range(3)] == [[notice], [notice], [notice, heartbeat]]
    named = {"queue": "Q", "seq": 2}
    assert session.recv(named) == [heartbeat]
    any_bus.fill(1)
    assert [seqs(session.recv(named)) for _ in range(2)] == [[3], [3]]


def test_a_pattern_follows_the_queues_that_match_now_and_later(bus):
    bus.send(message(0, "GE_A"), message(0, "GE_B"), message(0, "CH_A"), message(1, "GE_B"))
    session = bus.open({"GE_B": {"seq": 1}}, pattern={"queues": ["*", "!CH_*"], "seq": 0}, arrival=True)
    assert {name: each["seq"] for name, each in session.answer["queue"].items()} == {"GE_A": 0, "GE_B": 1}
    bus.send(message(0, "CH_B"), message(0, "GE_C"))
    messages = session.take(3)
    assert sorted((each["queue"], each["seq"]) for each in messages) == [("GE_A", 0), ("GE_B", 1), ("GE_C", 0)]
    assert all("_arrival" in each for each in messages)
    assert len(bus.open(pattern={"queues": ["CH_?"], "seq": 0, "until": "0s"}).until_eof()) == 2
    later = bus.open(pattern={"queues": ["X_?"], "endseq": 0})
    bus.fill(2, "X_A")
    assert seqs(later.until_eof()) == [0]
