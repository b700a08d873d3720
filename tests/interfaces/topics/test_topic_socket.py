import json
import subprocess
import sys
import time

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.rig import PATIENCE, ROOT, eventually
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads
from tests.rig.sockets import bodies, topic_socket
from tests.rig.users import bearer, user

PATIENT = ("--socket-resend", 600)


def close_code(client):
    with pytest.raises(ConnectionClosed) as closed:
        client.receive()
    return closed.value.rcvd.code


def test_wildcards_deliver_each_message_once_also_from_new_queues(bus):
    bus.pub("things/old/updated", 0)
    with topic_socket(bus) as client:
        for target in ("things/+/updated", "things/F1/#", "+/F1/updated", "notifications"):
            client.subscribe(target)
        for n, path in enumerate(
            ["things/F1/updated", "things/F1", "things", "things/F2/created", "things/F2/updated/x", "things/F1/a/b"]
        ):
            bus.pub(path, n)
        bus.request("DELETE", "last/things/F1/deleted")
        received = client.take(3)
        assert bodies(received) == [("things/F1/updated", 0), ("things/F1/a/b", 5), ("things/F1/deleted", None)]
        assert (set(received[0]), abs(received[0]["timestamp"] - time.time()) < 60) == (
            {"timestamp", "topic", "body"},
            True,
        )
        bus.pub("stream/F1/updated", "never")
        bus.send(message(b"\0", "places", topic="F1/updated"), form="bson")
        assert bodies(client.take(1)) == [("places/F1/updated", "AA==")]
        assert client.ask("stream/unsubscribe", {"target_topic": "things/F1/#"})["body"] == {
            "target_topic": "things/F1/#"
        }
        bus.pub("things/F1/x", 6)
        bus.pub("notifications", {"title": "x" * 100_000})
        assert bodies(client.take(1)) == [("notifications", {"title": "x" * 100_000})]


def test_bad_input_gets_an_error_and_the_socket_stays_open(any_bus):
    with topic_socket(any_bus, token=None) as client:
        assert (client.error("stream/subscribe", {"target_topic": "a"}), client.error("a", 1)) == (2100, 2100)
        assert client.error("stream/auth", {}) == 1001
        assert client.ask("stream/auth", {"access_token": "t"})["topic"] == "stream/auth_ack"
        for target in (
            "a/pla*er/b",
            "a/b/foo+",
            "a/foo+bar",
            "a/#/b",
            "a/+foo",
            "a/b#",
            "*",
            "",
            "/a",
            "a//b",
            "a/",
            5,
            None,
            "a$/b",
            "stream/#",
        ):
            assert client.error("stream/subscribe", {"target_topic": target}) == 1001, target
        for retained in (-1, 1.5, "2", True):
            assert client.error("stream/subscribe", {"target_topic": "a", "messages_retained": retained}) == 1001
        for topic, body in (
            ("stream/x", {}),
            ("stream/subscribe", None),
            ("stream/delivery_ack", {}),
            ("a/+", 1),
            ("a", 2**64),
        ):
            assert client.error(topic, body) == 1001
        for frame in ("{", "[]", '{"body": 1}', b"{}", "[" * 100_000):
            client.socket.send(frame)
            assert client.receive()["body"]["error_id"] == 1001
        client.subscribe("a")


def test_publishing_is_acknowledged_once_stored_and_reaches_every_interface(bus):
    with topic_socket(bus) as client:
        client.send("Q/a/b", {"x": 1})
        assert bodies([client.ask("Q", None, message_id=7)]) == [("stream/delivery_ack", {"message_id": 7})]
    assert [(each["type"], each.get("topic"), each.get("data")) for each in bus.read()] == [
        ("MSG", "a/b", {"x": 1}),
        ("MSG", None, None),
    ]
    assert set(bus.get("info").json()["queue"]) == {"ANNOUNCEMENT", "Q"}
    assert (bus.get("sub/busserver.sockets").status_code, len(bus.read("ANNOUNCEMENT"))) == (400, 1)


def test_a_client_that_was_away_gets_the_last_of_each_topic_after_a_restart(start, tmp_path):
    daemon = start(*PATIENT)
    bus = daemon.bus()
    bus.pub("things/A/updated", "before")
    with topic_socket(bus, "secret-token") as client:
        client.subscribe("+/+/updated", 2)
        client.subscribe("things/#")
        for thing in "AB":
            bus.pub(f"things/{thing}/updated", 0)
        acknowledged, unacknowledged = client.take(2)
        client.acknowledge(acknowledged)
    for n in range(1, 5):
        bus.pub("things/C/updated", n)
    bus.pub("things/C/created", "not retained")
    bus.pub("places/D/updated", 5)
    daemon.restart()
    with topic_socket(bus, "secret-token") as client:
        missed = sorted(client.take(4), key=lambda each: each["topic"][0] == "p")
        assert missed[0] == unacknowledged
        assert bodies(missed[1:]) == [("things/C/updated", 3), ("things/C/updated", 4), ("places/D/updated", 5)]
        client.acknowledge(*missed)
    daemon.restart()
    with topic_socket(bus, "secret-token") as client:
        bus.pub("things/E/created", 6)
        assert bodies(client.take(1)) == [("things/E/created", 6)]
    assert not any(b"secret-token" in path.read_bytes() for path in tmp_path.iterdir())


def test_resending_goes_on_at_growing_intervals_until_it_is_acknowledged(start):
    bus = start(program=STEPPED).bus()
    with topic_socket(bus) as client:
        client.subscribe("Q", 1)
        bus.pub("Q", 0)
        first = client.receive()
        for interval in (2, 4, 8):
            bus.daemon.advance(interval - 0.25)
            client.acknowledge()  # whose answer would come after a copy
            bus.daemon.advance(0.5)
            assert client.receive() == first
        client.acknowledge(first)
        bus.daemon.advance(25)
        client.acknowledge()


def test_more_unacknowledged_than_the_limit_wait_in_the_log(launch):
    bus = launch(*PATIENT).bus()
    with topic_socket(bus) as client:
        client.subscribe("Q/+", 1)
    bus.send(*(message(n, topic=str(n)) for n in range(25_000)))
    with topic_socket(bus) as client:
        received = []
        for _ in range(25_000):
            received.append((each := client.receive())["body"])
            client.send("stream/delivery_ack", {"message_id": each["message_id"]})
    assert received == list(range(25_000))


def test_a_client_is_told_of_retained_messages_that_are_gone(bus):
    with topic_socket(bus) as client:
        client.subscribe("Q", 5)
    bus.fill(2)
    bus.request("DELETE", "queues/Q")
    bus.pub("Q", "kept")
    with topic_socket(bus) as client:
        gone, kept = client.take(2)
    assert (gone["body"]["error_id"], "0 to 1 are gone" in gone["body"]["devel_message"], kept["body"]) == (
        1005,
        True,
        "kept",
    )


def test_a_second_connection_replaces_the_first(bus):
    with topic_socket(bus) as first:
        first.subscribe("Q")
        with topic_socket(bus) as second:
            assert close_code(first) == 1000
            bus.pub("Q", 1)
            assert second.receive()["body"] == 1


def test_grants_apply_and_a_revoked_token_loses_its_session(start):
    admin, ann = user("admin", admin=True), user("ann", read=["demo/a*"], write=["demo/a1"])
    daemon = start(config=admin + ann + user("bob", read=["other/*"]))
    bus = daemon.bus("demo", **bearer("admin"))
    bus.pub("old-secret", 0)
    with topic_socket(bus, None) as client:
        assert [client.error("stream/auth", {"access_token": token}) for token in ("wrong", "bob")] == [2101, 2110]
    with topic_socket(bus, "ann") as client:
        assert (client.error("stream/subscribe", {"target_topic": "secret/#"}), client.error("a2", 1)) == (2110, 2110)
        client.subscribe("#", 1)
        for queue in ("old-secret", "secret", "a2"):
            bus.pub(queue, 1)
        assert bodies(client.take(1)) == [("a2", 1)]
        published = daemon.metric("busserver_published_messages_total", **bearer("admin"))
        daemon.reload(admin)
        assert (client.receive()["body"]["error_id"], close_code(client)) == (2101, 1008)
    eventually(lambda: daemon.metric("busserver_published_messages_total", **bearer("admin")) > published)
    daemon.reload(admin + ann)
    with topic_socket(bus, "ann") as client:
        client.subscribe("a1")
        for queue in ("a2", "a1"):
            bus.pub(queue, 2)
        assert bodies(client.take(1)) == [("a1", 2)]


def test_an_unused_session_is_deleted(launch):
    daemon = launch(program=STEPPED)
    bus = daemon.bus()
    with topic_socket(bus) as client:
        client.subscribe("Q", 1)
    eventually(lambda: daemon.metric("busserver_published_messages_total") == 2)  # its record, at each end
    daemon.advance(29 * 86400)
    assert daemon.metric("busserver_published_messages_total") == 2
    eventually(lambda: daemon.advance(86400) or daemon.metric("busserver_published_messages_total") == 3)  # a tombstone
    bus.pub("Q", 1)
    with topic_socket(bus) as client:
        client.subscribe("R")
        bus.pub("R", 2)
        assert client.receive()["body"] == 2


def test_silence_size_origin_and_shutdown_close_it(launch):
    daemon = launch("-p", 100, program=STEPPED)
    bus = daemon.bus()
    with topic_socket(bus, None) as silent, topic_socket(bus, "a") as large, topic_socket(bus, "b") as last:
        daemon.advance(19)
        assert silent.socket.ping().wait(PATIENCE)
        with pytest.raises(TimeoutError):
            silent.socket.recv(0)
        daemon.advance(2)
        assert (silent.receive()["body"]["error_id"], close_code(silent)) == (5000, 1008)
        large.send("Q", "x" * 110_000)
        assert (close_code(large), payloads(bus.read("ANNOUNCEMENT"))) == (1009, [])
        with pytest.raises(InvalidStatus, match="403"), topic_socket(bus, origin="https://other.example"):
            pass
        daemon.process.terminate()
        assert close_code(last) == 1001


def test_a_client_that_stops_reading_costs_bounded_memory_and_is_found_by_ping(launch):
    daemon = launch("--no-fsync", program=STEPPED)
    bus = daemon.bus()
    with topic_socket(bus, max_queue=1) as client:
        client.subscribe("Q", 2)
        for round in range(100):
            bus.send(*[message("x" * 10_000)] * 100)
            if round == 20:
                early = daemon.memory_mb()
        assert daemon.memory_mb() - early < 30
        for seconds in (30, 30, 4):  # until the ping, for its answer, and most of the time for the closing handshake
            daemon.advance(seconds)
            assert daemon.metric('busserver_readers{interface="socket"}') == 1
        daemon.advance(2)
        daemon.wait_for_readers(0, "socket")


def test_the_example_follows_things(any_bus):
    command = [sys.executable, ROOT / "examples/things.py", any_bus.url.replace("http", "ws"), "token"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as example:
        try:
            assert b"subscribe_ack" in example.stdout.readline() + example.stdout.readline()
            any_bus.pub("things/F1/updated", {"on": True})
            assert json.loads(example.stdout.readline()) == ["things/F1/updated", {"on": True}]
        finally:
            example.kill()


def test_a_wildcard_that_is_behind_keeps_a_new_queues_first_message(launch):
    bus = launch(*PATIENT).bus()
    with topic_socket(bus) as client:
        client.subscribe("#", 1)
        bus.send(*(message(topic=str(n)) for n in range(10_000)))
        held = client.take(10_000)
        bus.pub("new/t", "first")
        client.subscribe("new/x")
        client.send("stream/delivery_ack", {"message_id": held[0]["message_id"]})
        assert bodies(client.take(1)) == [("new/t", "first")]


def test_a_queue_that_begins_at_a_high_number_while_offline_has_lost_nothing(any_bus):
    with topic_socket(any_bus) as client:
        client.subscribe("#", 1)
    any_bus.send(message("first", topic="t", seq=100))
    with topic_socket(any_bus) as client:
        assert bodies(client.take(1)) == [("Q/t", "first")]


def test_a_wildcard_follows_the_grants_as_they_are_reloaded(launch):
    def settings(**grants):
        return user("admin", admin=True) + user("ann", write=["demo/own"], **grants)

    daemon = launch(config=settings())
    bus = daemon.bus("demo", **bearer("admin"))
    with topic_socket(bus, "ann") as client:
        client.subscribe("+/t")
        daemon.reload(settings(read=["demo/x*"]))
        bus.send(message(0, "hidden", topic="t"), message(1, "x1", topic="t"))
        assert bodies(client.take(1)) == [("x1/t", 1)]
        daemon.reload(settings(read=["demo/x1", "demo/y"]))
        bus.pub("y/t", 2)
        assert bodies(client.take(1)) == [("y/t", 2)]
    daemon.reload(settings(read=["demo/nothing"]))
    with topic_socket(bus, "ann") as client:
        daemon.reload(settings())
        assert (client.receive()["body"]["error_id"], close_code(client)) == (2110, 1008)


def test_a_socket_that_is_not_woken_for_other_topics_hears_of_no_gap_when_those_expire(launch):
    bus = launch("-q", 1, program=STEPPED).bus()
    with topic_socket(bus) as client:
        client.subscribe("Q/mine", 5)
        client.subscribe("Q/also/+")
        bus.send(*[message("x" * 100_000, topic="other")] * 30)
        bus.daemon.advance_until(lambda: bus.info()["startseq"] > 0)
        bus.pub("Q/also/this", 1)
        assert bodies(client.take(1)) == [("Q/also/this", 1)]
        bus.send(*[message("x" * 100_000, topic="other")] * 30)
        bus.daemon.advance_until(lambda: bus.info()["startseq"] > 31)
    bus.daemon.wait_for_readers(0, "socket")
    bus.pub("Q/mine", 2)
    with topic_socket(bus) as client:
        assert bodies(client.take(1)) == [("Q/mine", 2)]
