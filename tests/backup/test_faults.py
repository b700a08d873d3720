"""Backups of a server that goes on working, and kills in the midst of a backup or a restore."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from tests.cli import failure, output, spawn
from tests.rig import PATIENCE, eventually
from tests.rig.hmb import message, payloads, seqs
from tests.rig.work import Group

from . import back_up, empty, lines, restore


def fill_large(bus, queues=4, megabytes=10):
    """More than sockets and pipes hold."""
    for queue in range(queues):
        for _ in range(megabytes // 5):
            bus.send(*(message(os.urandom(50_000), f"large{queue}") for _ in range(100)), form="bson")


def test_a_backup_is_whole_under_publishing_retention_drops_and_work(start, database, tmp_path, services):
    daemon = start(config='[[retention]]\nqueues = "*/short"\nqueue_size = 1')
    bus, acknowledged, stop = daemon.bus("demo"), {"steady": 0, "short": 0}, threading.Event()
    bus.pub("short/old", "state")
    Group(bus, queue="steady").make()

    def publish(queue, size):
        session = bus.open(form="bson")
        for first in count(0, 10):
            batch = [message([n, os.urandom(size)], queue, topic=str(n % 37)) for n in range(first, first + 10)]
            assert session.send(*batch).status_code == 204
            acknowledged[queue] = first + 10
            if stop.wait(0.01):
                return

    def work_and_drop():
        group = Group(bus, queue="steady")
        while not stop.wait(0.01):
            if taken := group.take(max=100):
                group.ack(*(seq for seq, _ in taken))
            bus.fill(3, "dropped")
            bus.request("DELETE", "queues/dropped")

    backups = []
    with ThreadPoolExecutor() as threads:
        running = [threads.submit(publish, "steady", 100), threads.submit(publish, "short", 20_000)]
        running.append(threads.submit(work_and_drop))
        try:
            eventually(lambda: (bus.info("short") or {}).get("startseq"))
            for turn in range(3):
                backups.append((dict(acknowledged), back_up(daemon, tmp_path / f"{turn}.backup")))
        finally:
            stop.set()
        for each in running:
            each.result()
    daemon.config_file.write_text("")  # or retention would go on while a copy is looked at
    for before, file in backups:
        daemon.kill()
        empty(database, tmp_path, services)
        restore(file, database, "--exact")
        daemon.start()
        steady, short = ([n for n, _ in payloads(bus.read(queue, "bson"))] for queue in ("steady", "short"))
        assert steady == list(range(len(steady))) and len(steady) >= before["steady"]
        head = bus.info("short")["endseq"] - 1
        assert short == list(range(head - len(short), head)) and head >= before["short"]
        states = {topic: each["data"] for topic, each in bus.get("last/short").json().items()}
        assert states.pop("old") == "state"
        assert sorted(n for n, _ in states.values()) == list(range(head - 37, head))
        assert payloads(bus.read("dropped", wait=True)) in ([], [0, 1, 2])
        group = Group(bus, queue="steady")
        assert group.figures("position")[0] <= len(steady)
        seq = bus.pub("steady", "new")["seq"]
        assert (seq, 1) in group.take(max=1000)


def test_retention_may_overtake_a_backup(start, go_back, tmp_path):
    daemon = start(config='[[retention]]\nqueues = "*/*"\nqueue_size = 40')
    bus = daemon.bus()
    bus.pub("large0/old", "state")
    fill_large(bus, 1, 30)
    with daemon.http.stream("GET", "/backup") as response:
        pieces = response.iter_raw()
        content = next(pieces)
        bus.pub("large0/new", "state")
        fill_large(bus, 1, 50)
        eventually(lambda: bus.info("large0")["startseq"] > 602)
        (tmp_path / "file").write_bytes(content + b"".join(pieces))
    daemon.config_file.write_text("")  # or retention would go on while the copy is looked at
    go_back(daemon, tmp_path / "file", "--exact")
    numbers, info = seqs(bus.read("large0", "bson")), bus.info("large0")
    assert numbers == list(range(info["endseq"] - info["count"], info["endseq"]))
    assert {bus.get(f"last/large0/{topic}").json()["data"] for topic in ("old", "new")} == {"state"}


@pytest.mark.parametrize("victim", ["server", "command"])
def test_a_backup_that_is_killed_leaves_the_last_one(victim, start, tmp_path):
    daemon, file = start(), tmp_path / "nightly"
    fill_large(daemon.bus())
    file.write_text("the last one")
    with spawn("backup", daemon.url, file) as command:
        eventually(lambda: any(each.stat().st_size for each in tmp_path.glob("nightly.*")), pause=0.001)
        daemon.restart() if victim == "server" else command.kill()
        errors = command.communicate(timeout=PATIENCE)[1].decode()
    assert (command.returncode != 0, file.read_text()) == (True, "the last one")
    if victim == "server":
        assert ("the backup has failed" in errors, list(tmp_path.glob("nightly.*"))) == (True, [])
    else:
        assert "cut short" in failure("restore", "--check", *tmp_path.glob("nightly.*"))
    daemon.wait_for_readers(0, "backup")
    assert daemon.metric("busserver_last_backup_timestamp_seconds") == 0


def test_a_restore_that_is_killed_is_not_served_and_can_be_run_again(start, database, tmp_path, services):
    daemon = start()
    for name in ("one", "two"):
        fill_large(daemon.bus(name), 2)
    file = back_up(daemon)
    daemon.kill()
    empty(database, tmp_path, services)

    def has_begun():
        if database.startswith("sqlite"):
            return sum(each.stat().st_size for each in tmp_path.glob("bus.db-wal")) > 2**21
        return services("mongodb").client["one"]["busserver.messages"].estimated_document_count() > 10

    with spawn("restore", file, "-D", database) as command:
        eventually(has_begun, pause=0.001)
        command.kill()
    assert "has not finished" in failure("serve", "-P", daemon.port, "-D", database)
    assert "has not finished" in failure("restore", "--in-place", "-D", database)
    output("restore", file, "-D", database)
    daemon.start()
    for bus in map(daemon.bus, ("one", "two")):
        assert [seqs(bus.read(f"large{queue}", "bson")) for queue in range(2)] == [list(range(200))] * 2
        assert len(seqs(lines(bus, "sub/ANNOUNCEMENT?seq=0&keep=false"))) == 2
