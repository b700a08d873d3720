import json
import re
import sqlite3
import subprocess
from contextlib import closing
from datetime import datetime

import bson
import pytest
from bson.raw_bson import RawBSONDocument

from busserver.stores.sqlite import schema
from tests.rig import eventually, free_port
from tests.rig.daemon import BUSSERVER
from tests.rig.hmb import at, message, payloads, seqs


def refusal(*flags):
    """The one line with which the server does not start."""
    result = subprocess.run([*BUSSERVER, "serve", "-P", "0", *flags], capture_output=True, text=True, timeout=30)
    lines = [line for line in result.stderr.splitlines() if " INFO " not in line]
    assert (result.returncode, result.stdout, len(lines)) == (1, "", 1), result.stderr
    return lines[0]


def test_a_file_in_use_or_a_port_in_use_stops_the_start(launch, tmp_path):
    daemon = launch()
    assert "in use by another busserver" in refusal("-D", f"sqlite://{tmp_path}/bus.db")
    assert "cannot listen" in refusal("-D", "memory://", "-P", str(daemon.port))


@pytest.mark.parametrize("password", ["hunter2", "hunter2/x", "a@hunter2", "hunter2%40"])
def test_an_unreachable_database_stops_the_start_without_its_password(password):
    line = refusal("-D", f"mongodb://user:{password}@127.0.0.1:{free_port()}/?serverSelectionTimeoutMS=200")
    assert "hunter2" not in line
    assert "cannot reach" in line or "%XX" in line


def test_what_is_not_our_file_is_left_alone(tmp_path):
    (tmp_path / "text").write_text("not a database, " * 100)
    assert "not a database" in refusal("-D", f"sqlite://{tmp_path}/text")
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE t (x)")
    before = (tmp_path / "other").read_bytes()
    assert "another program's" in refusal("-D", f"sqlite://{tmp_path}/other")
    assert (tmp_path / "other").read_bytes() == before
    assert "database URL must be" in refusal("-D", "postgres://user:hunter2@127.0.0.1")


def test_a_newer_format_is_refused_by_name(start, database, request):
    daemon = start()
    daemon.bus("demo").fill(1)
    daemon.close()
    if database.startswith("sqlite"):
        with closing(sqlite3.connect(database.removeprefix("sqlite://"))) as db:
            db.execute("PRAGMA user_version = 7")
    else:
        request.getfixturevalue("services")("mongodb").client.demo["busserver.format"].update_one(
            {}, {"$set": {"version": 7}}
        )
    assert "storage format 7" in refusal("-D", database)


def test_filedb_is_a_folder_for_sqlite_unless_httpmsgbus_has_used_it(launch, tmp_path):
    launch(database=f"filedb://{tmp_path}/new?blocksize=1024").bus().fill(1)
    assert (tmp_path / "new/busserver.db").exists()
    (tmp_path / "old/bus/Q").mkdir(parents=True)
    (tmp_path / "old/bus/Q/0000000000000400").touch()
    assert "busserver relay" in refusal("-D", f"filedb://{tmp_path}/old")


def test_memory_needs_no_file(launch, tmp_path):
    bus = launch(database="memory://").bus()
    bus.fill(3)
    assert (seqs(bus.read()), list(tmp_path.glob("*.db*"))) == ([0, 1, 2], [])


def test_reading_creates_nothing(mongod, launch):
    daemon = launch(database=mongod.url)
    bus = daemon.bus()
    bus.open({"ANNOUNCEMENT": {"seq": 0, "keep": False}, "Q": {"wait": True, "keep": False}}).until_eof()
    assert (bus.info(), daemon.http.get("/healthz").status_code) == (None, 200)
    assert sorted(mongod.client.list_database_names()) == ["admin", "config", "local"]


def test_a_message_is_a_readable_document(mongod, launch):
    launch(database=mongod.url).bus("demo").open(cid="me").send(
        message({"a": 1}, topic="t", starttime=at(0), endtime=at(1))
    )
    stored = mongod.client.demo["busserver.messages"].find_one({"queue": "Q", "seq": 0})
    document = {name: value for name, value in stored.items() if not name.startswith("_")}
    assert document == message({"a": 1}, topic="t", starttime=at(0), endtime=at(1), seq=0, sender="me")


def test_another_programs_data_is_not_listed_read_or_changed(mongod, launch):
    mongod.client.shop.orders.insert_one({"seq": 0, "type": "secret"})
    daemon = launch(database=mongod.url)
    ours, shop = daemon.bus("ours"), daemon.bus("shop")
    ours.fill(1)
    mongod.client.ours.orders.insert_one({"seq": 0, "type": "secret"})
    for bus in (shop, ours):
        assert (bus.info("orders"), bus.open({"orders": {}}).answer["queue"]["orders"]["error"]) == (
            None,
            "queue not found",
        )
    response = shop.open().send(message(), message(queue="orders"))
    assert (response.status_code, "another program's" in response.text) == (400, True)
    ours.send(message("a queue is not a collection", "orders"))
    assert (daemon.http.get("/buses").json(), len(ours.read("orders"))) == ({"buses": ["ours"]}, 1)
    assert mongod.client.shop.list_collection_names() == ["orders"]
    assert mongod.client.ours.orders.count_documents({}) == 1


def test_a_collection_of_httpmsgbus_is_copied_and_keeps_its_size(mongod, launch):
    capped = mongod.client.old.create_collection("Q", capped=True, size=2**20)
    capped.create_index("seq", unique=True)
    capped.create_index("endtime")
    old = [
        message(b"%d" % n, sender="feed", topic="BHZ", seq=bson.Int64(n), starttime=at(n), endtime=at(n + 1))
        for n in range(40, 50)
    ]
    bare = {"type": "T", "queue": "Q", "seq": 50}
    capped.insert_many([*map(dict, reversed(old)), bare | {"starttime": None, "endtime": None, "data": None}])
    untouched = (capped.options(), list(capped.find()))
    daemon = launch(database=mongod.url)
    bus = daemon.bus("old")
    assert bus.read(form="bson") == [*old, bare]
    assert seqs(bus.read(starttime=at(42), endtime=at(43.5), keep=True)) == [42, 43]
    assert (bus.info()["startseq"], bus.info()["endseq"], bus.info()["topics"]["BHZ"]["endtime"]) == (40, 51, at(50))
    bus.send(message("new"))
    daemon.restart()
    assert payloads(bus.read(seq=51)) == ["new"]
    assert (capped.options(), list(capped.find()), bus.read("ANNOUNCEMENT")) == (*untouched, [])
    assert "To remove those that are copied whole: mongosh old" in daemon.log

    behind = bus.open({"Q": {"seq": 40, "keep": False}}, gaps=True)
    for _ in range(4):
        bus.send(*(message("x" * 10_000) for _ in range(50)))
    first = eventually(lambda: (info := bus.info())["size"] <= 2**20 and info["startseq"])
    received = behind.until_eof()
    gap = next(each["gap"] for each in received if each["type"] == "GAP")
    assert gap["endseq"] == first - 1 > 100
    assert seqs(received) == [*range(40, gap["seq"]), *range(first, 252)]


def test_odd_documents_of_httpmsgbus_are_mended_or_named_and_only_whole_copies_are_offered_for_removal(mongod, launch):
    def capped(name, *documents):
        collection = mongod.client.old.create_collection(name, capped=True, size=40 * 2**20)
        collection.create_index("seq", unique=True)
        for document in documents:
            collection.insert_one(document)

    latin_1 = RawBSONDocument(bson.encode(message("MXnchen", seq=0, _id=0)).replace(b"X", b"\xfc"))
    capped("Q", latin_1, message(1, seq=1, topic=7, starttime=datetime(2026, 1, 1)))
    capped("R", message(0, "R", seq=0), message(bytes(16 * 2**20 - 100), "R", seq=1), message(2, "R", seq=2.5))
    capped("a,b", message(seq=0))
    daemon = launch(database=mongod.url)
    bus = daemon.bus("old")
    assert bus.read() == [message("München", seq=0), message(1, seq=1, topic="7", starttime=at(0))]
    assert (seqs(bus.read("R")), daemon.log.count("is not copied")) == ([0], 2)
    removed = json.loads(re.search(r"getCollectionInfos\((.*?)\)\.forEach", daemon.log)[1])
    assert mongod.client.old.list_collection_names(filter=removed) == ["Q"]


def test_an_sqlite_that_cannot_join_blobs_is_helped_out(monkeypatch):
    monkeypatch.setattr(schema, "_joins_blobs", lambda db: False)
    query = "SELECT group_concat(column1, '') FROM (VALUES (x'4100'), (x'00ff'))"
    with closing(schema.connect(None)) as db:
        assert db.execute(query).fetchone() == (b"A\0\0\xff",)
