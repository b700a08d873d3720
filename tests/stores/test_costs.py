"""Memory, files and commands do not grow with the number of queues, or stay behind after the work."""

import sqlite3
import sys
from contextlib import ExitStack, closing

from tests.rig import eventually
from tests.rig.daemon import HURRIED
from tests.rig.hmb import message, seqs

MB = 2**20
# A server whose maintenance never comes round, so that every command is one that a request has caused.
WITHOUT_CHORES = [
    sys.executable,
    "-c",
    "import busserver.cli, busserver.core.hub as hub; hub._TICK = 1e6; busserver.cli.main()",
]


def stations(count):
    return [f"S{n}" for n in range(count)]


def test_creating_and_dropping_queues_makes_no_files(mongod, launch):  # field fault 21
    bus = launch("--no-fsync", database=mongod.url).bus()
    bus.fill(1)
    files = set(mongod.folder.glob("*.wt"))
    for name in stations(50):
        bus.pub(f"{name}/t", 0)
        assert bus.request("DELETE", f"queues/{name}").status_code == 204
    assert set(mongod.folder.glob("*.wt")) <= files
    eventually(lambda: mongod.client[bus.name]["busserver.messages"].count_documents({"topic": "t"}) == 0)


def test_mongodb_gets_a_few_commands_however_many_queues_there_are(mongod, launch):  # field fault 31
    bus, names = launch(database=mongod.url, program=WITHOUT_CHORES).bus(), stations(1000)
    bus.fill(1)

    def commands_for(work):
        before = mongod.count_commands()
        work()
        return mongod.count_commands() - before

    def send():
        bus.send(*(message(0, name, topic="t") for name in names))

    def catch_up():
        assert len(bus.open({name: {"seq": 0, "keep": False} for name in names}).until_eof()) == 2000

    counts = [commands_for(work) for work in (send, send, bus.info, lambda: bus.open({name: {} for name in names}))]
    assert (max(counts) < 12, commands_for(catch_up) < 50) == (True, True), counts


def test_at_max_topics_a_topic_that_exists_is_published_to_without_a_count(mongod, launch):
    bus = launch("--max-topics", 50, database=mongod.url, program=WITHOUT_CHORES).bus()
    bus.send(*(message(0, topic=f"t{n}") for n in range(50)))
    bus.pub("Q/t0", 1)
    before = mongod.count_commands("aggregate")
    assert [bus.pub(f"Q/t{n}", 2)["seq"] for n in range(20)] == list(range(51, 71))
    assert (mongod.count_commands("aggregate"), bus.post("pub/Q/new", "1").status_code) == (before, 400)


def test_memory_returns_after_large_sends(launch):  # field fault 29
    daemon = launch("--no-fsync")
    bus = daemon.bus()
    bus.fill(1)
    before = daemon.memory_mb()
    for count in range(1, 21):
        bus.send(*(message(bytes(8 * MB // count), f"S{n}") for n in range(count)), form="bson")
    eventually(lambda: daemon.memory_mb() - before < 60)


def test_recent_messages_have_one_bound_for_the_server(start):  # field fault 30
    daemon, names = start("--no-fsync", "-b", 1000), stations(30)
    bus = daemon.bus("demo")
    bus.fill(1)
    before = daemon.memory_mb()
    with ExitStack() as stack:
        stack.enter_context(daemon.get_raw(f"/demo/sub/{','.join(names)}", receive_buffer=4096))
        daemon.wait_for_readers(1, "sub")
        for _ in range(7):
            for name in names:
                bus.send(*[message(bytes(100_000), name)] * 10, form="bson")
        assert daemon.memory_mb() - before < 110  # of 210 MB that were sent


def test_dropping_a_queue_of_many_small_runs_keeps_the_wal_small(launch, old, tmp_path):  # field fault 32
    daemon = launch("--no-fsync", **old)  # it stores a run for each commit, between the other queues' runs
    session = daemon.bus("demo").open(form="bson")
    for _ in range(5000):
        session.send(message(bytes(600)), message(bytes(16_000), "between"))
    daemon.close()
    bus, largest = launch("--no-fsync").bus("demo"), 0
    assert bus.request("DELETE", "queues/Q").status_code == 204

    def is_deleted():
        nonlocal largest
        largest = max(largest, (tmp_path / "bus.db-wal").stat().st_size)
        with closing(sqlite3.connect(tmp_path / "bus.db")) as db:
            # By the index alone, because a reader that takes long would itself hold back the checkpoints.
            query = "SELECT 1 FROM runs WHERE queue = (SELECT id FROM queues WHERE name = 'Q') LIMIT 1"
            return not db.execute(query).fetchall()

    eventually(is_deleted)
    assert (largest < 40 * MB, seqs(bus.read("between", "bson", seq=4998))) == (True, [4998, 4999])


def test_what_a_reader_converts_is_not_stored(launch, tmp_path):
    bus = launch(program=HURRIED).bus()
    live = bus.open({"Q": {"wait": True}})
    for _ in range(20):
        bus.send(message(bytes(500), topic="t"), form="bson")
        assert live.take(1)[0] == bus.read()[-1] == bus.get("last/Q/t").json()

    def compacted():
        with closing(sqlite3.connect(tmp_path / "bus.db")) as db:
            return db.execute("SELECT total(count), total(length(messages)) FROM runs WHERE size > 500").fetchone()

    eventually(lambda: compacted()[0] == 20)
    assert compacted()[1] < 1.2 * bus.info()["size"]
