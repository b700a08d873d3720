"""One server on MongoDB, against plain pymongo."""

import time
from contextlib import closing
from functools import partial

import pymongo
import uvloop

from tests.rig import new_name
from tests.rig.mongod import Mongod

from . import servers
from .load import pick, record
from .servers import on
from .workloads import WORKLOADS


def plain_client(url):
    return pymongo.AsyncMongoClient(url, w="majority", journal=True)


async def plain_collection(client):
    collection = client[new_name()].Q
    await collection.create_indexes([pymongo.IndexModel("seq", unique=True), pymongo.IndexModel("endtime")])
    return collection


async def _insert(collection, make, count, batch):
    """One writer, as a queue needs for its order."""
    messages = [make(i) | {"sender": "0123456789abcdef"} for i in range(batch)]
    start = time.perf_counter()
    for first in range(0, count, batch):
        await collection.insert_many([message | {"seq": seq} for seq, message in enumerate(messages, first)])
    return {"per_s": count / (time.perf_counter() - start)}


async def plain_send(url, make, batch):
    async with plain_client(url) as client:
        return await _insert(await plain_collection(client), make, 160_000, batch)


async def _plain_replay(url, count=150_000):
    async with plain_client(url) as client:
        collection = await plain_collection(client)
        await _insert(collection, record, count, 1000)
        start, seen = time.perf_counter(), 0
        async for _ in collection.find({"seq": {"$gte": 0}}, sort=[("seq", 1)]):
            seen += 1
        assert seen == count
        return {"per_s": count / (time.perf_counter() - start)}


def against_pymongo(report):
    report.table("On a standalone MongoDB", "Workload", "Plain pymongo", "busserver", "Ratio", "Target")
    with servers.scratch() as folder, closing(Mongod(folder / "db", cache_gb=2)) as mongod:

        def afresh(measure):
            return lambda: mongod.wipe() or measure()

        for name, plain in (
            ("send-json", partial(plain_send, mongod.url, pick, 100)),
            ("send-bson", partial(plain_send, mongod.url, record, 100)),
            ("replay", partial(_plain_replay, mongod.url)),
        ):
            ours = on(partial(servers.ours, database=mongod.url), WORKLOADS[name])
            report.compare(name, "per_s", afresh(lambda plain=plain: uvloop.run(plain())), afresh(ours), "≥ 0.7")
