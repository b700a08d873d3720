"""Several servers on a real replica set of three.

CLUSTER_ROUNDS and CLUSTER_SEED make the run with failures longer, or different.
"""

import json
import os
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count, islice

import pytest

from busserver import Client
from tests.rig import eventually
from tests.rig.daemon import HURRIED
from tests.rig.hmb import message, payloads, seqs
from tests.rig.nginx import nginx
from tests.rig.nmos import Nmos, family
from tests.rig.sockets import bodies, topic_socket

ROUNDS = int(os.environ.get("CLUSTER_ROUNDS", 1))


def test_servers_agree_on_queues_state_keys_and_drops(cluster):
    one, other = cluster()
    with other.open({"Q": {"wait": True}}).stream() as stream, ThreadPoolExecutor(4) as pool:
        keyed = {"headers": {"Idempotency-Key": "k"}}
        assert [each["seq"] for each in pool.map(lambda bus: bus.pub("Q/t", "once", **keyed), [one, other] * 2)] == [
            0
        ] * 4
        for n, (writer, reader) in enumerate([(one, other), (other, one)] * 3, 1):
            assert writer.pub("Q/t", n)["seq"] == reader.get("last/Q/t").json()["seq"] == n
        assert payloads(islice(stream, 7)) == ["once", 1, 2, 3, 4, 5, 6]
    assert (other.daemon.http.get("/buses").json(), len(other.read("ANNOUNCEMENT"))) == ({"buses": [one.name]}, 1)
    assert other.get(one.open().path("recv")).status_code == 400
    one.request("DELETE", "queues/Q")
    assert (other.open({"Q": {}}).start, other.get("last/Q/t").status_code, other.info()) == (None, 404, None)
    assert (other.pub("Q", "back")["seq"], payloads(one.read()), len(one.read("ANNOUNCEMENT"))) == (7, ["back"], 2)


def while_paused(bus, action):
    bus.daemon.process.send_signal(signal.SIGSTOP)
    try:
        return action()
    finally:
        bus.daemon.process.send_signal(signal.SIGCONT)


def deafen(replica_set, deaf=True):
    """Break every change stream, with an error that no driver resumes from."""
    failure = {"failCommands": ["getMore"], "errorCode": 286, "appName": "busserver"}
    replica_set.client.admin.command(
        "configureFailPoint", "failCommand", mode="alwaysOn" if deaf else "off", data=failure
    )


def test_a_server_that_is_behind_neither_clamps_a_reader_nor_writes_into_a_jump(cluster):
    ahead, behind = cluster()
    behind.fill(2)
    for jump in (100, 200, 300):

        def write_and_ask(jump=jump):
            ahead.send(message(seq=jump))
            post = f"POST /{behind.name}/pub/Q HTTP/1.1\r\nHost: here\r\nContent-Length: 1\r\n\r\n1"
            return behind.daemon.get_raw(f"/{behind.name}/sub/Q?seq={jump + 1}&keep=false"), behind.daemon.connect(
                post.encode()
            )

        reader, writer = while_paused(behind, write_and_ask)
        with reader, writer:
            assert (reader.recv(12), b'"seq":%d,' % (jump + 1) in writer.recv(999)) == (b"HTTP/1.1 200", True)
    patient = behind.open({"Q": {"seq": 299, "oowait": 60}})
    ahead.send(message(seq=299))
    assert seqs(patient.take(3)) == [299, 300, 301]


def test_a_broken_change_stream_is_made_up_for_by_reading(cluster, replica_set):
    writer, reader = cluster()
    writer.fill(1)
    with reader.open({"Q": {}, "R": {"wait": True}}).stream() as stream:
        deafen(replica_set)
        try:
            eventually(lambda: "cannot follow" in reader.daemon.log)
            writer.send(message(1), message(2), message(3, "R"))
        finally:
            deafen(replica_set, False)
        assert sorted(payloads(islice(stream, 3))) == [1, 2, 3]


def test_retention_on_every_server_keeps_the_count_and_a_sleeper_cannot_write_below_it(cluster, replica_set):
    buses = cluster(3, "-q", 1, program=HURRIED)  # or the last of what is hidden may wait 30 s to be deleted
    sleeper = buses[2]
    sleeper.fill(1)

    def overflow():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda bus: bus.send(*[message("x" * 10_000)] * 30), buses[:2] * 6))
        eventually(
            lambda: replica_set.client[sleeper.name]["busserver.messages"].count_documents({"queue": "Q"}) <= 104
        )
        post = (
            f"POST /{sleeper.name}/pub/Q HTTP/1.1\r\nHost: here\r\nIdempotency-Key: k\r\nContent-Length: 4\r\n\r\nlate"
        )
        return sleeper.daemon.connect(post.encode())

    with while_paused(sleeper, overflow) as late:
        if late.recv(12) != b"HTTP/1.1 200":
            assert sleeper.post("pub/Q", "late", headers={"Idempotency-Key": "k"}).status_code == 200
    for bus in buses:
        stored, info = bus.read(), bus.info()
        assert (seqs(stored), stored[-1]["data"]) == (list(range(info["startseq"], 362)), "late")
        assert 90 < len(stored) == info["count"] <= 105


def test_nginx_keeps_a_session_on_its_server_and_moves_it_when_that_dies(cluster, tmp_path):
    buses = cluster(2, "-F", prefix="/bus")
    with nginx(tmp_path, *(bus.daemon for bus in buses)) as proxy, Client(f"{proxy.base_url}{buses[0].name}") as client:
        subscription = client.subscribe("Q")
        client.publish("Q", 0)
        assert next(subscription).data == 0
        (serving,) = [bus for bus in buses if bus.get("status").json()["session"]]
        serving.daemon.kill()
        client.publish("Q", 1)
        assert next(subscription).data == 1
        resumed = proxy.get(f"/{serving.name}/sub/Q?keep=false", headers={"Last-Event-ID": "0"})
        assert json.loads(resumed.text)["data"] == 1


def test_without_a_majority_nothing_is_acknowledged_or_delivered(cluster, replica_set):
    one, other = cluster(2, "--commit-timeout", 2)
    one.make()
    session, primary = other.open({"Q": {}}, heartbeat=1), replica_set.primary()
    secondaries = [member for member in replica_set.members if member is not primary]
    for member in secondaries:
        member.kill()
    assert one.post("pub/Q", "1", headers={"Idempotency-Key": "1"}).status_code == 503
    assert (other.daemon.http.get("/healthz").status_code, session.recv()) == (503, [{"type": "HEARTBEAT"}])
    for member in secondaries:
        member.start()
    eventually(lambda: other.post("pub/Q", "1", headers={"Idempotency-Key": "1"}).status_code == 200, 60)
    assert (payloads(one.read()), one.daemon.http.get("/healthz").status_code) == ([0, 1], 200)


@pytest.mark.timeout(180 * ROUNDS)
def test_the_history_is_one_and_whole_through_failures(cluster, replica_set):
    buses, rng, stop = cluster(3), random.Random(int(os.environ.get("CLUSTER_SEED", 1))), threading.Event()
    acknowledged, followed = [0] * 6, [[] for _ in buses]

    def publish(index):
        with Client(buses[index % 3].url, retry_for=300) as client:
            for first in count(0, 5):
                if stop.is_set():
                    return
                acknowledged[index] += client.publish_many("Q", [[index, n] for n in range(first, first + 5)])

    def follow(bus, received):
        with Client(bus.url, retry_for=300) as client:
            for each in client.subscribe("Q", seq=0):
                if each.data == "end":
                    return
                received.append((each.seq, each.data))

    def progress():
        goals = [done + rng.randrange(5, 30) for done in acknowledged]
        eventually(lambda: all(map(int.__ge__, acknowledged, goals)), 90)

    def kill_the_primary():
        (member := replica_set.primary()).kill()
        progress()
        member.start()

    def pause_a_member():
        (member := rng.choice([replica_set.primary(), *replica_set.members])).pause()
        progress()
        member.resume()

    faults = [kill_the_primary, pause_a_member, lambda: rng.choice(buses).daemon.restart()] * ROUNDS
    rng.shuffle(faults)
    with ThreadPoolExecutor(9) as pool:
        publishers = [pool.submit(publish, index) for index in range(6)]
        readers = [pool.submit(follow, *pair) for pair in zip(buses, followed, strict=True)]
        try:
            for fault in faults:
                progress()
                fault()
                replica_set.wait_until_whole()
            progress()
        finally:
            stop.set()
            for member in replica_set.members:
                member.resume() if member.process.poll() is None else member.start()
            failures = [publisher.exception() for publisher in publishers]
            with Client(buses[0].url) as client:
                client.publish("Q", "end")
        assert failures + [reader.exception() for reader in readers] == [None] * 9
    history = [(each["seq"], each["data"]) for each in buses[1].read()[:-1]]
    assert followed == [history] * 3
    assert [seq for seq, _ in history] == list(range(sum(acknowledged)))
    assert [[n for _, (by, n) in history if by == index] for index in range(6)] == [
        list(range(done)) for done in acknowledged
    ]
    assert len(buses[2].read("ANNOUNCEMENT")) == 1
    print(f"{len(history)} messages through {len(faults)} failures")


def test_a_socket_session_moves_to_another_server(cluster):
    one, other = cluster(2, "--socket-resend", 600)
    with topic_socket(one) as first:
        first.subscribe("Q/+", 2)
        other.pub("Q/a", 0)
        first.acknowledge(first.receive())
        other.pub("Q/a", 1)
        assert first.receive()["body"] == 1
        with topic_socket(other) as second:
            assert list(first.socket) == []
            one.pub("Q/b", 2)
            assert bodies(second.take(2)) == [("Q/a", 1), ("Q/b", 2)]


def test_a_heartbeat_to_any_server_keeps_an_nmos_node_alive(cluster):
    one, other = (Nmos(bus.daemon) for bus in cluster(2, "--nmos", "plant", "--nmos-expiry", 2))
    assert one.get("node/v1.3/self")["id"] == other.get("node/v1.3/self")["id"]
    kept, silent = family(), family()
    subscription = one.subscribe("nodes", label="node")
    with other.grains(subscription) as changes:
        one.register("node", kept["node"])
        for kind, data in silent.items():
            (one if kind in ("node", "flow") else other).register(kind, data)
            other.beat(kept["node"])
        eventually(lambda: other.beat(kept["node"]) and one.listed("nodes", label="node") == [kept["node"]])
        assert [sorted(change) for change in islice(changes, 3)] == [
            ["path", "post"],
            ["path", "post"],
            ["path", "pre"],
        ]
    assert (other.listed("flows"), len(one.bus.read("flows"))) == ([], 2)
