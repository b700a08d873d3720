from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from tests.rig.daemon import STEPPED
from tests.rig.hmb import at, message, payloads, seqs


def test_the_answer_says_where_reading_starts(bus):
    bus.send(*(message(n, seq=n) for n in range(10, 20)))
    starts = {None: 20, -1: 20, -2: 19, -4: 17, -99: 10, 0: 10, 15: 15, 16.0: 16, 20: 20, 21: 20}
    assert {seq: bus.open({"Q": {"seq": seq}}).start for seq in starts} == starts
    assert bus.open({"Q": {"starttime": at(0)}}).start == 20


def test_delta_allows_a_start_beyond_the_head(launch):
    bus = launch("-d", 5).bus()
    bus.fill(1)
    assert bus.open({"Q": {"seq": 7}}).start == 1
    session = bus.open({"Q": {"seq": 6}})
    bus.fill(6)
    assert seqs(session.recv()) == [6]


def test_seedlink_numbers_hold_24_bits(bus):
    bus.send(*(message(seq=2**24 + n) for n in range(-2, 3)))
    assert seqs(bus.read(seq=1, seedlink=True)) == [2**24 + 1, 2**24 + 2]
    assert bus.open({"Q": {"seq": 2**24 - 1, "seedlink": True}}).start == 2**24 - 1


def test_one_queues_problem_is_its_own(bus):
    bus.send(message(0), message(0, "F"), message(0, "T"))
    wanted = {
        "Q": {"seq": 0, "topics": [], "endseq": None},
        "none": None,
        "F": {"filter": {"$where": 1}},
        "T": {"seq": "0"},
        "a$": {},
    }
    session = bus.open(wanted, unknown=1)
    answers = session.answer["queue"]
    assert answers["none"] == {"seq": None, "error": "queue not found"}
    assert ["$where" in answers["F"]["error"], "seq" in answers["T"]["error"], "$" in answers["a$"]["error"]] == [
        True
    ] * 3
    assert seqs(session.recv()) == [0]


@pytest.mark.parametrize(
    "body", ["[]", "{", '{"queue": []}', '{"queue": 0}', '{"cid": 5}', '{"heartbeat": "x"}', '{"recv_limit": -1}']
)
def test_a_bad_open_is_refused(any_bus, body):
    assert any_bus.post("open", body).status_code == 400


def test_wait_opens_a_queue_that_does_not_exist_yet(bus):
    session = bus.open({"Q": {"wait": True}})
    assert (session.start, bus.info()) == (0, None)
    bus.fill(2)
    assert seqs(session.take(2)) == [0, 1]


def test_a_session_does_not_get_its_own_messages(bus):
    bus.fill(1)
    mine, twin = bus.open({"Q": {}}, cid="me"), bus.open(cid="me")
    mine.send(message("own"))
    twin.send(message("twin's"))
    bus.send(message("other's"))
    assert payloads(mine.recv()) == ["other's"]
    assert payloads(bus.open({"Q": {"seq": 1, "keep": False}}, cid="me").until_eof()) == ["other's"]


def test_keep_sender_keeps_the_sender(bus):
    for form in ("json", "bson"):
        bus.open(form=form, cid="relay", keep_sender=True).send(message(sender="origin"), message())
    assert [each["sender"] for each in bus.read()] == ["origin", "relay"] * 2


def test_endseq_is_inclusive_and_ends_the_subscription(bus):
    bus.fill(3)
    session = bus.open({"Q": {"seq": 1, "endseq": 4}})
    bus.fill(2)
    assert seqs(session.until_eof()) == [1, 2, 3, 4]
    assert session.recv() == [{"type": "EOF"}]


def test_patterns_match_the_whole_topic(bus):  # field fault 15
    topics = ["PICKS", "NOEVENT", "PICK", "EVENT", "a/b/c", None]
    bus.send(*(message(topic, topic=topic) for topic in topics))
    assert payloads(bus.read(topics=["PICK", "EVENT"])) == ["PICK", "EVENT"]
    assert payloads(bus.read(topics=["PICK?", "a*c", ""])) == ["PICKS", "a/b/c", None]
    assert payloads(bus.read(topics=["!*EVENT", "!PICK*"])) == ["a/b/c", None]


def test_a_filter_sees_the_whole_message_in_history_and_live(bus):
    def batch(form):
        bus.send(*(message({"mag": n}, topic="ab"[n % 2]) for n in range(6)), form=form)

    batch("json")
    wanted = {"$or": [{"data.mag": {"$gte": 4}, "topic": {"$regex": "^A", "$options": "i"}}, {"seq": {"$in": [1, 7]}}]}
    session = bus.open({"Q": {"seq": 0, "filter": wanted}})
    batch("bson")
    assert seqs(session.take(4)) == [1, 4, 7, 10]


def test_a_window_holds_what_overlaps_it(bus):
    times = {
        "ends at start": (0, 10), "overlaps start": (9, 11), "instant at start": (10, 10), "only start": (10, None),
        "only end": (None, 20), "starts at end": (20, 30), "after": (21, 30), "no time": (None, None), "late": (12, 13),
        "covers": (0, 99), "instant before": (9, 9),
    }  # fmt: skip
    bus.send(
        *(message(name, starttime=a if a is None else at(a), endtime=b and at(b)) for name, (a, b) in times.items())
    )
    inside = ["overlaps start", "instant at start", "only start", "only end", "starts at end", "late", "covers"]
    assert payloads(bus.read(starttime=at(10), endtime=at(20), keep=True)) == inside
    assert payloads(bus.read(endtime=at(0))) == ["ends at start", "covers"]
    assert payloads(bus.read(starttime=at(30))) == ["covers"]


def test_a_window_finds_late_messages_in_a_long_queue(bus):
    bus.send(
        *(message(n, starttime=at(n if n % 3000 else 100), endtime=at(n + 1 if n % 3000 else 101)) for n in range(7000))
    )
    assert payloads(bus.read(starttime=at(100), endtime=at(101.5), keep=True)) == [0, 100, 101, 3000, 6000]


def test_a_live_window_ends_when_a_later_message_comes(bus):
    bus.send(message("first", starttime=at(1)))
    session = bus.open({"Q": {"seq": 0, "starttime": at(0), "endtime": at(10)}}, heartbeat=0.1)
    assert payloads(session.recv()) == ["first"]
    assert session.recv() == [{"type": "HEARTBEAT"}]
    bus.send(message("after", starttime=at(11)), message("late", starttime=at(2)))
    assert payloads(session.until_eof()) == ["late"]


def test_nothing_to_deliver_ends_at_once(bus):  # field fault 8
    bus.send(message(starttime=at(100)))
    assert bus.open({"Q": {"seq": 0, "starttime": at(0), "endtime": at(1)}}).recv() == [{"type": "EOF"}]
    assert bus.open({"Q": {"starttime": at(0), "endtime": at(1)}}).recv() == [{"type": "EOF"}]
    assert bus.open({"none": {"keep": False}}).recv() == [{"type": "EOF"}]
    assert bus.open({"none": {"keep": False, "wait": True}}).recv() == [{"type": "EOF"}]
    assert bus.open().recv() == [{"type": "EOF"}]


def test_qlen_moves_the_cursor_up_and_gaps_says_so(bus):
    bus.fill(20)
    assert seqs(bus.read(qlen=3)) == [16, 17, 18, 19]
    session = bus.open({"Q": {"seq": 0, "qlen": 3, "keep": False}}, gaps=True)
    assert session.start == 16
    assert session.until_eof()[0] == {"type": "GAP", "gap": {"queue": "Q", "seq": 0, "endseq": 15}}


def test_oowait_waits_for_a_hole_to_fill(bus):
    bus.send(message(seq=0))
    patient, hasty = bus.open({"Q": {"seq": 0, "oowait": 60}}), bus.open({"Q": {"seq": 0}})
    bus.send(message(seq=3))
    assert (seqs(patient.recv()), seqs(hasty.take(2))) == ([0], [0, 3])
    bus.send(message(seq=2))
    bus.send(message(seq=1))
    assert seqs(patient.take(3)) == [1, 2, 3]
    bus.send(message())
    assert seqs(hasty.recv()) == [4]


def test_oowait_goes_on_by_itself(start):
    bus = start(program=STEPPED).bus()
    bus.send(message(seq=0), message(seq=2))
    with bus.open({"Q": {"seq": 1, "oowait": 20}, "R": {"wait": True}}).stream() as stream:
        for seconds in (0, 19):
            bus.daemon.advance(seconds)
            bus.pub("R", "meanwhile")
            assert next(stream)["queue"] == "R"
        bus.daemon.advance(2)
        assert next(stream).items() >= {"queue": "Q", "seq": 2}.items()


def test_a_hole_filled_ahead_of_a_resting_reader_is_delivered(bus):
    bus.send(*(message("x" * 2000, seq=n) for n in (0, 1, 2, 4)))
    session = bus.open({"Q": {"seq": 0, "keep": False}}, recv_limit=1)
    assert seqs(session.recv()) == [0]
    bus.send(message(seq=3))
    assert seqs(session.until_eof()) == [1, 2, 3, 4]


def test_a_replay_joins_live_messages_with_no_gap_or_repeat(bus):  # field fault 1
    bus.send(*(message("x" * 200) for _ in range(5000)))
    with ThreadPoolExecutor(1) as pool, bus.open({"Q": {"seq": 0}}).stream() as stream:
        publishing = pool.submit(lambda: [bus.fill(40) for _ in range(50)])
        assert seqs(islice(stream, 7000)) == list(range(7000))
        publishing.result()


def test_one_session_hears_500_queues_at_once(any_bus, mongod, launch):  # field fault 6
    names = [f"q{n}" for n in range(500)]
    for bus in (any_bus, launch("--commit-timeout", 120, database=mongod.url).bus(timeout=150)):
        session = bus.open({name: {"wait": True} for name in names})
        with session.stream() as stream:
            bus.send(*(message(name, name) for name in names))
            assert sorted(payloads(islice(stream, 500))) == sorted(names)
        replay = bus.open({name: {"seq": 0, "keep": False} for name in names}).until_eof()
        assert sorted(payloads(replay)) == sorted(names)


def test_a_long_replay_does_not_hold_back_another_queue(bus):
    bus.send(*(message("x" * 1000) for _ in range(5000)), message("old", "live"))
    session = bus.open({"Q": {"seq": 0}, "live": {}}, recv_limit=64)
    session.recv()
    bus.send(message("new", "live"))
    assert "new" in payloads(session.recv() + session.recv() + session.recv())


def test_info_describes_queues_and_topics(bus):
    assert list(bus.get("info").json()["queue"]) == ["ANNOUNCEMENT"]
    bus.send(*(message(topic=topic, starttime=at(n), endtime=at(n + 1)) for n, topic in enumerate("aba")))
    info = bus.info()
    assert (info["startseq"], info["endseq"], info["starttime"], info["endtime"], info["count"]) == (
        0,
        3,
        at(0),
        at(3),
        3,
    )
    topics = {"a": {"starttime": at(0), "endtime": at(3)}, "b": {"starttime": at(1), "endtime": at(2)}}
    assert info["topics"] == info["topic"] == topics
    del info["topics"], info["topic"]
    assert bus.get("info?queue=Q&topics=false").json() == {"queue": {"Q": info}}


def test_status_shows_every_field(any_bus):
    any_bus.fill(2)
    options = {"topics": ["*"], "seq": 0, "endseq": 0, "filter": {"data": 0}, "qlen": 9, "oowait": 2, "keep": False}
    session = any_bus.open({"Q": options}, "bson", cid="me", heartbeat=30.0, recv_limit=5)
    session.until_eof()
    status = any_bus.get("status").json()["session"][session.sid]
    assert (
        status["queue"]["Q"].items() >= (options | {"seq": 1, "eof": True, "starttime": None, "endtime": None}).items()
    )
    assert status.items() >= {"cid": "me", "format": "BSON", "heartbeat": 30, "recv_limit": 5}.items()
    assert status["address"].startswith("127.0.0.1:") and status["ctime"].endswith("Z")
    assert status["sent"] > 0 and status["received"] > 0
