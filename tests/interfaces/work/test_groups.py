import json
from concurrent.futures import ThreadPoolExecutor

import bson
import pytest

from tests.rig import eventually
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads, seqs
from tests.rig.users import bearer, user
from tests.rig.work import Group


def dead(bus, count, queue="Q.dead"):
    eventually(lambda: (bus.info(queue) or {}).get("endseq", 0) >= count)
    return bus.read(queue)


def test_each_message_goes_to_one_worker_of_each_group(bus):
    bus.fill(5)
    one, other = Group(bus), Group(bus, "other")
    assert [one.take(), one.take(max=3), other.take(max=9)] == [
        [(0, 1)],
        [(1, 1), (2, 1), (3, 1)],
        [(n, 1) for n in range(5)],
    ]
    assert [one.ack(0, 2), one.ack(0, 1)] == [2, 1]
    assert one.figures("lag", "leases", "done", "dead", "lost") == [1, 1, 3, 0, 0]
    assert [(each["group"], each["leases"]) for each in bus.get("groups").json()["groups"]] == [("g", 1), ("other", 5)]
    assert list(bus.get("info").json()["queue"]) == ["ANNOUNCEMENT", "Q"]
    assert payloads(bus.read()) == list(range(5))


def test_a_take_waits_for_a_job_also_on_a_queue_that_is_yet_to_come(bus):
    assert Group(bus).take(wait=0.1) == []
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(Group(bus).lines, wait=20)
        bus.daemon.wait_for_readers(1, "work")
        bus.pub("Q/t", {"a": 1})
        [job] = waiting.result()
    assert (job["data"], job["topic"], job["seq"], job["_attempt"]) == ({"a": 1}, "t", 0, 1)


def test_a_worker_that_leaves_while_it_waits_takes_nothing(bus):
    with bus.daemon.connect(f"POST /{bus.name}/take/Q/g HTTP/1.1\r\nHost: here\r\n\r\n".encode()):
        bus.daemon.wait_for_readers(1, "work")
    bus.daemon.wait_for_readers(0, "work")
    bus.fill(1)
    assert Group(bus).take() == [(0, 1)]


def test_a_job_comes_again_when_its_lease_ends_and_the_old_attempt_is_stale(bus):
    bus.fill(1)
    group = Group(bus)
    assert [group.take(lease=0.05), group.take(wait=20)] == [[(0, 1)], [(0, 2)]]
    assert [group.nack(0, 1), group.post("extend", {"seq": 0, "attempt": 1}).status_code] == [409, 409]
    assert group.post("extend", {"seq": 0, "attempt": 2}, lease=0.05).status_code == 200
    assert group.take(wait=20) == [(0, 3)]
    assert [group.nack(0, 3, delay=3600), group.take()] == [200, []]
    assert [group.ack(0), group.figures("lag", "done")] == [1, [0, 1]]


def test_a_job_that_was_not_tried_keeps_its_attempts(bus):
    bus.fill(1)
    group = Group(bus).make(attempts=1)
    for _ in range(3):
        assert group.take() == [(0, 1)]
        assert group.post("nack", {"seq": 0, "attempt": 1}, tried=False).json() == {"nacked": 1}


@pytest.mark.parametrize("form", ["json", "bson"])
def test_after_its_attempts_a_job_goes_to_the_dead_queue_with_its_origin(bus, form):
    bus.send(message("fine"), message("poison", topic="t"), form=form)
    group = Group(bus).make(attempts=2)
    assert [group.take(max=2), group.ack(0), group.nack(1, 1)] == [[(0, 1), (1, 1)], 1, 200]
    assert group.take(lease=0.05) == [(1, 2)]  # no further request is needed
    [letter] = dead(bus, 1)
    assert (letter["data"], letter["topic"], letter["queue"], letter["seq"]) == ("poison", "t", "Q.dead", 0)
    assert letter["origin"] == {"queue": "Q", "group": "g", "seq": 1, "attempts": 2}
    assert [group.take(), group.ack(1), group.figures("done", "dead", "leases")] == [[], 0, [1, 1, 0]]


def test_a_group_selects_by_number_topic_and_filter(bus):
    bus.send(*(message({"n": n}, topic="ab"[n % 2]) for n in range(10)))
    group = Group(bus).make(seq=2, topics=["a"], filter={"data.n": {"$ne": 6}})
    assert [seq for seq, _ in group.take(max=10)] == [2, 4, 8]
    assert Group(bus, "live").make(seq=-1).take() == []


def test_an_ordered_group_has_one_job_of_a_topic_out_and_the_others_go_on(bus):
    bus.send(*(message(topic=topic) for topic in "aabacb"))
    group = Group(bus).make(ordered=True, attempts=2)
    assert [group.take(max=9), group.take(), group.figures("lag")] == [[(0, 1), (2, 1), (4, 1)], [], [3]]
    assert [group.nack(0, 1), group.ack(2), group.take(max=9)] == [200, 1, [(0, 2), (5, 1)]]
    assert [group.nack(0, 2), group.take(wait=20), group.take()] == [200, [(1, 1)], []]
    assert [group.ack(1), group.take()] == [1, [(3, 1)]]


def test_a_group_is_made_once_and_can_be_removed(bus):
    bus.fill(2)
    group = Group(bus).make(attempts=3)
    again = [bus.request("PUT", "groups/Q/g", json={"attempts": n}) for n in (3, 4)]
    assert [each.status_code for each in again] == [200, 409] and again[1].text.startswith("attempts:")
    assert [group.take(), group.ack(0)] == [[(0, 1)], 1]
    assert [bus.request("DELETE", "groups/Q/g").status_code for _ in range(2)] == [204, 404]
    assert [group.post("ack", [0]).status_code, group.post("take", create=False).status_code] == [404, 404]
    assert [bus.get("groups").json(), group.take()] == [{"groups": []}, [(0, 1)]]


def test_jobs_come_as_bson_and_what_take_gave_can_be_sent_back(any_bus):
    any_bus.send(message(b"\0\1"), message(1), form="bson")
    answer = any_bus.post("take/Q/g", headers={"Accept": "application/bson"})
    assert [(each["data"], each["_attempt"]) for each in bson.decode_all(answer.content)] == [(b"\0\1", 1)]
    lines = any_bus.post("take/Q/g").text
    assert any_bus.post("extend/Q/g", lines).json() == {"extended": 1}
    assert any_bus.post("ack/Q/g", f"0\r\n\r\n{lines}".encode("utf-16")).json() == {"acked": 2}


@pytest.mark.parametrize(
    ("line", "body", "status", "field"),
    [
        ("POST take/Q/g?max=0", None, 400, "max"),
        ("POST take/Q/g?max=1001", None, 400, "max"),
        ("POST take/Q/g?lease=0", None, 400, "lease"),
        ("POST take/Q/g?lease=2d", None, 400, "lease"),
        ("POST take/Q/g?wait=soon", None, 400, "wait"),
        ("POST take/Q/new?maxx=1", None, 400, "maxx"),
        ("POST take/ANNOUNCEMENT/g", None, 400, "queue"),
        (f"POST take/{'q' * 120}/g", None, 400, "dead"),
        ("POST ack/Q/g", [0, "1"], 400, "seq"),
        ("POST ack/Q/g", [0, 1], 409, "seq"),
        ("POST ack/Q/g", None, 400, "seq"),
        ("POST nack/Q/g", [0], 400, "attempt"),
        ("POST nack/Q/g", [{"seq": 0, "attempt": 1}, {"seq": 1, "attempt": 1}], 409, "attempt"),
        ("POST nack/Q/g", {"seq": 0, "attempt": 1, "delay": -1}, 400, "delay"),
        ("POST nack/Q/g?tried=false", {"seq": 0, "attempt": 1, "delay": 1}, 400, "delay"),
        ("POST extend/Q/g", {"seq": 0, "attempt": 1, "leese": 1}, 400, "leese"),
        ("PUT groups/Q/new", {"attempts": 0}, 400, "attempts"),
        ("PUT groups/Q/new", {"dead": "Q"}, 400, "dead"),
        ("PUT groups/Q/new", {"dead": "a,b"}, 400, "dead"),
        ("PUT groups/Q/new", {"seq": 3}, 400, "seq"),
        ("PUT groups/Q/new", {"filter": {"$no": 1}}, 400, "filter"),
        ("PUT groups/Q/new", {"ordered": "yes"}, 400, "ordered"),
        ("PUT groups/Q/new", {"topic": "a"}, 400, "topic"),
    ],
)
def test_bad_input_names_the_field_and_changes_nothing(any_bus, line, body, status, field):
    any_bus.fill(2)
    Group(any_bus).take()
    before = any_bus.get("groups").json()
    answer = any_bus.request(*line.split(), json=body)
    assert (answer.status_code, field in answer.text) == (status, True), answer.text
    assert any_bus.get("groups").json() == before


def test_a_group_holds_across_sigkill(start):
    bus = start().bus()
    bus.send(*(message(topic=topic) for topic in "abca"))
    group = Group(bus).make(ordered=True)
    assert [len(group.take(max=9)), group.ack(1), group.nack(2, 1)] == [3, 1, 200]
    bus.daemon.restart()
    eventually(lambda: bus.daemon.metric("busserver_group_leases") == 1)
    assert [group.take(max=9), group.ack(0), group.take(max=9)] == [[(2, 2)], 1, [(3, 1)]]


def test_what_retention_takes_is_counted_and_told(start):
    bus = start("--queue-size", 1, program=STEPPED).bus()
    bus.fill(1)
    group = Group(bus)
    assert group.take() == [(0, 1)]
    for _ in range(6):
        bus.send(*[message("x" * 10_000)] * 50)
    first = bus.daemon.advance_until(lambda: bus.info()["startseq"] > 150 and bus.info()["startseq"])
    assert group.nack(0, 1) == 200
    notice, job = group.lines()
    assert job["seq"] >= first
    assert notice == {"type": "GAP", "gap": {"queue": "Q", "seq": 0, "endseq": job["seq"] - 1}}
    assert group.figures("lost")[0] >= job["seq"]


def test_a_hole_that_is_filled_behind_the_position_is_not_delivered(bus):
    bus.send(message(seq=0), message(seq=2))
    group = Group(bus)
    assert group.take(max=9) == [(0, 1), (2, 1)]
    bus.send(message(seq=1))
    assert [seqs(bus.read()), group.take()] == [[0, 1, 2], []]


def test_a_lease_its_extension_and_a_delay_each_last_as_long_as_was_asked(start):
    bus = start(program=STEPPED).bus()
    bus.fill(1)
    group = Group(bus)

    def taken_just_before_and_after(seconds):
        bus.daemon.advance(seconds - 1)
        before = group.take()
        bus.daemon.advance(2)
        return before, group.take()

    assert (group.take(), taken_just_before_and_after(60)) == ([(0, 1)], ([], [(0, 2)]))
    assert group.post("extend", {"seq": 0, "attempt": 2}, lease=600).status_code == 200
    assert taken_just_before_and_after(600) == ([], [(0, 3)])
    assert (group.nack(0, 3, delay=3600), taken_just_before_and_after(3600)) == (200, ([], [(0, 4)]))


def test_groups_and_leases_are_bounded(launch):
    bus = launch("--max-groups", 2, "--max-leases", 3, "--max-share", 100).bus()
    bus.fill(9)
    group = Group(bus)
    assert [len(group.take(max=9)), len(Group(bus, "second").take())] == [3, 1]
    refusals = [group.post("take", wait=0), Group(bus, "third").post("take")]
    assert [
        (each.status_code, name in each.text) for each, name in zip(refusals, ["max_leases", "max_groups"], strict=True)
    ] == [(503, True), (400, True)]
    assert [group.ack(1), group.take(max=9)] == [1, [(3, 1)]]


def test_a_stuck_job_takes_one_lease_however_far_the_group_goes_on(launch):
    daemon = launch("--max-leases", 1001)
    bus, group = daemon.bus("b"), Group(daemon.bus("b"))
    for _ in range(20):
        bus.fill(1000)
        group.ack(*(seq for seq, _ in group.take(max=1000, lease=3600) if seq))
    daemon.restart()
    assert group.figures("leases", "done", "lag") == [1, 19_999, 0]
    assert [group.nack(0, 1), group.take(max=9)] == [200, [(0, 2)]]


def test_using_a_group_is_a_grant_and_making_one_needs_the_dead_queue(launch):
    daemon = launch(config=user("boss", admin=True) + user("w", work=["b/Q"]) + user("r", read=["b/Q"], write=["b/Q"]))
    boss, worker, reader = (daemon.bus("b", **bearer(name)) for name in ("boss", "w", "r"))
    boss.fill(1)
    refusal = Group(worker).post("take")
    assert (refusal.status_code, "Q.dead" in refusal.text) == (403, True)
    Group(boss).make()
    Group(boss, queue="secret").make()
    assert [Group(reader).post("take").status_code, Group(worker).take()] == [403, [(0, 1)]]
    assert [each["queue"] for each in reader.get("groups").json()["groups"]] == ["Q"]
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(Group(worker).post, "take")
        daemon.wait_for_readers(1, "work", **bearer("boss"))
        daemon.reload(user("boss", admin=True) + user("w", read=["b/Q"]))
        assert waiting.result().status_code == 403


def test_expect_stores_a_message_only_at_that_head(bus):
    def pub(expect, data, **headers):
        answer = bus.post(f"pub/Q?expect={expect}", json=data, headers=headers)
        return answer.json()["seq"] if answer.is_success else (answer.status_code, answer.headers["Busserver-Head"])

    assert [pub(1, "no"), bus.info()] == [(409, "0"), None]
    keyed = {"Idempotency-Key": "k"}
    assert [pub(0, "a", **keyed), pub(0, "no"), pub(1, "b"), pub(0, "a", **keyed)] == [0, (409, "1"), 1, 0]
    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(pub, [2] * 8, "c" * 8), key=str) == [(409, "3")] * 7 + [2]
    assert payloads(bus.read()) == ["a", "b", "c"]
    lines = bus.post("pub/Q?expect=3", json.dumps(1) + "\n2\n", headers={"Content-Type": "application/x-ndjson"})
    assert (lines.status_code, lines.text.startswith("expect:")) == (400, True)


def test_a_message_that_the_filter_asks_too_much_of_is_dead_and_the_group_goes_on(launch):
    bus = launch("--max-filter-steps", 1000).bus()
    bus.send(message([5]), message([5] * 50_000, origin="mine"), message([1]))
    group = Group(bus).make(filter={"data": {"$elemMatch": {"$lt": 2}}})
    assert group.take(max=9) == [(2, 1)]
    (dead,) = eventually(lambda: bus.read("Q.dead", wait=True))
    assert dead["origin"] == {"queue": "Q", "group": "g", "seq": 1, "attempts": 0, "origin": "mine"}


def test_what_retention_takes_from_a_waiting_topic_is_counted_and_told_at_once(any_bus):
    any_bus.fill(10, topic="t")
    group = Group(any_bus).make(ordered=True)
    assert group.take(max=9) == [(0, 1)]
    any_bus.request("DELETE", "queues/Q")
    assert group.figures("lag", "lost") == [0, 9]
    assert group.lines() == [{"type": "GAP", "gap": {"queue": "Q", "seq": 1, "endseq": 9}}]
    assert group.figures("lag", "lost") == [0, 9]


def test_a_dead_queue_that_cannot_be_made_shows_in_the_description(launch):
    bus = launch("--max-queues", 1).bus()
    bus.fill(1)
    group = Group(bus).make(attempts=1)
    assert [group.take(), group.nack(0, 1)] == [[(0, 1)], 200]
    assert "max_queues" in eventually(lambda: bus.get("groups/Q/g").json().get("problem"))
    assert "in the URL" in group.post("take", {"max": 10}).text
