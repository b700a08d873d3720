"""Two servers on a replica set of three."""

import asyncio
import time
from contextlib import closing

import uvloop

from tests.rig.mongod import ReplicaSet

from . import load, servers
from .load import JSON, pick
from .mongo import plain_client, plain_collection
from .report import shown, verdict
from .workloads import percentiles

ROUNDS = 200
SECONDS = 8


async def _delays(send, receive):
    times = []
    for n in range(ROUNDS):
        arrival = asyncio.ensure_future(receive())
        await asyncio.sleep(0.02)
        start, sent = time.perf_counter(), asyncio.ensure_future(send(n))
        await arrival
        times.append(time.perf_counter() - start)
        await sent
    return percentiles(times)


async def _plain_delay(url):
    async with plain_client(url) as writer, plain_client(url) as reader:
        collection = await plain_collection(writer)
        async with await reader[collection.database.name].Q.watch() as changes:
            return await _delays(lambda n: collection.insert_one(pick(n) | {"seq": n}), changes.next)


def _on_both(ports, workload):
    async def both(first):
        with closing(load.Bus(ports[1], None)) as second:
            second.name = first.name
            return await workload(first, second)

    return lambda: load.run(both, ports[0])


async def _delay(first, second):
    conn, request = await first.publisher(JSON)
    reader, sid = await second.open(JSON, seq=-1)
    return await _delays(lambda n: conn.call(request([pick(n)])), lambda: reader.call(second.get(f"recv/{sid}")))


async def _rates(*buses):
    """Four connections to each server send batches of 100 to one queue, for a fixed time."""
    senders = [[await bus.publisher(JSON) for _ in range(4)] for bus in buses]
    counts, start = [0] * len(buses), time.perf_counter()

    async def send(index, conn, request):
        while time.perf_counter() < start + SECONDS:
            await conn.call(request)
            counts[index] += 100

    batch = [pick(i) for i in range(100)]
    await asyncio.gather(*(send(n, conn, request(batch)) for n, own in enumerate(senders) for conn, request in own))
    return {"per_s": sum(counts) / (time.perf_counter() - start), "share": min(counts) / sum(counts)}


def two_servers(report):
    report.table("On a replica set of three", "", "Base", "Two servers", "Result", "Target")
    with servers.scratch() as folder, closing(ReplicaSet(folder, 3)) as members:
        (plain,) = report.medians(lambda: uvloop.run(_plain_delay(members.url)))
        with servers.ours(database=members.url) as one, servers.ours(database=members.url) as other:
            ports = (one.port, other.port)
            (ours,) = report.medians(_on_both(ports, _delay))
            alone, together = report.medians(lambda: load.run(_rates, one.port), _on_both(ports, _rates))
    extra = ours["p50_ms"] - plain["p50_ms"]
    name = "publish on one, deliver on the other, p50; the base is pymongo's insert to change event"
    report.row(name, shown(plain, "p50_ms"), shown(ours, "p50_ms"), f"{extra:+.1f} ms", verdict(extra, "≤ 5 ms"))
    report.ratio("batches to one queue; the base is one server", "per_s", alone, together, "≥ 0.5")
    report.row("the slower server's share of that", "", "", f"{together['share']:.2f}", "")
