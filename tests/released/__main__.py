import gzip
import json
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import bson
from bson.raw_bson import DEFAULT_RAW_BSON_OPTIONS

from tests.backup import back_up
from tests.rig import eventually
from tests.rig.daemon import Daemon
from tests.rig.hmb import at, message
from tests.rig.mongod import Mongod
from tests.rig.nmos import Nmos, family
from tests.rig.sockets import topic_socket

from . import FLAGS, observe


def fill(daemon):
    bus, nmos = daemon.bus("demo"), Nmos(daemon)
    records = [
        message(bytes([n]) * 8, "wave", seq=seq, topic="BHZ", starttime=at(10 * n), endtime=at(10 * n + 10))
        for n, seq in enumerate((0, 5, 2000, 3))
    ]
    for record in records:
        bus.open(form="bson", cid="feed").send(
            record | {"scMessageType": bson.Int64(1)}, headers={"Idempotency-Key": "k"}
        )
    with topic_socket(bus, "phone") as client:
        client.subscribe("things/+", 1)
        bus.pub("things/lamp", {"name": "Zürich", "big": 2**63 - 1})
        client.receive()
    for path, data in (
        ("things/door", 1),
        ("things/door", 2),
        ("emptied/t", 3),
        ("dropped", 4),
        ("cleared/t", 5),
        ("a..b", 6),
    ):
        bus.pub(path, data)
    for path in ("last/cleared/t", "queues/dropped"):
        bus.request("DELETE", path)
    nmos.register("node", family()["node"])
    nmos.subscribe("nodes", fields={"persist": True}, label="node")
    eventually(lambda: bus.info("emptied")["count"] == 0)


def dump(client):
    for name in ("demo", "plant"):
        db = client.get_database(name, codec_options=DEFAULT_RAW_BSON_OPTIONS)
        for collection in client[name].list_collection_names():
            indexes, documents = list(client[name][collection].list_indexes()), list(db[collection].find())
            yield bson.encode({"db": name, "collection": collection, "indexes": indexes, "documents": documents})


target = Path(__file__).with_name(sys.argv[1])
target.mkdir()
with TemporaryDirectory() as scratch, closing(Mongod(Path(scratch, "mongod"))) as mongod:
    for store, url, contents in (
        ("sqlite", "sqlite://bus.db", Path(scratch, "bus.db").read_bytes),
        ("mongodb", mongod.url, lambda: b"".join(dump(mongod.client))),
    ):
        with closing(
            Daemon(Path(scratch), url, *FLAGS, config='[[retention]]\nqueues = "demo/emptied"\nmax_age = 1')
        ) as daemon:
            fill(daemon)
            if target.name.startswith("backup"):
                back_up(daemon, target / f"{store}.backup")
            else:
                daemon.close()
                (target / f"{store}.gz").write_bytes(gzip.compress(contents(), mtime=0))
                daemon.start()
            (target / f"{store}.json").write_text(json.dumps(observe(daemon), indent=1) + "\n")
