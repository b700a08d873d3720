"""Work groups, beside JetStream's pull consumers."""

import asyncio
import json
import shutil
import time
from contextlib import suppress
from functools import partial

import nats
import uvloop

from tests.rig import free_port

from . import load, servers

WORKERS = 4


async def _rate(count, batches):
    """`batches` has a function for each worker, which takes some jobs, acknowledges them, and returns their ids."""
    done, finished = [], asyncio.Event()

    async def worker(batch):
        while len(done) < count:
            done.extend(await batch())
        finished.set()

    began = time.perf_counter()
    async with asyncio.timeout(load.DEADLINE_S), asyncio.TaskGroup() as group:
        workers = [group.create_task(worker(batch)) for batch in batches]
        await finished.wait()
        seconds = time.perf_counter() - began
        for each in workers:
            each.cancel()
    assert len(set(done)) == len(done) == count
    return {"per_s": count / seconds}


async def _ours(count, at_once, bus):
    async def batch(conn):
        body = await conn.call(bus.post(f"take/Q/g?max={at_once}&wait=1", b"", load.JSON))
        jobs = [json.loads(line) for line in body.splitlines()]
        await conn.call(bus.post("ack/Q/g", json.dumps([each["seq"] for each in jobs]).encode(), load.JSON))
        return [each["data"]["id"] for each in jobs if each["data"]]

    await bus.fill(load.pick, load.JSON, count)
    return await _rate(count, [partial(batch, await bus.connect()) for _ in range(WORKERS)])


async def _jetstream(count, at_once, port):
    async def batch(subscription):
        with suppress(TimeoutError):
            jobs = await subscription.fetch(at_once, timeout=1)
            for each in jobs[:-1]:
                await each.ack()
            await jobs[-1].ack_sync()  # as ours, a batch waits for one answer
            return [json.loads(each.data)["data"]["id"] for each in jobs]
        return []

    connections = [await nats.connect(f"nats://127.0.0.1:{port}") for _ in range(WORKERS)]
    try:
        stream = connections[0].jetstream()
        await stream.add_stream(name="Q", subjects=["Q"], storage="file")
        for start in range(0, count, 1000):
            jobs = [json.dumps(load.pick(n)).encode() for n in range(start, start + 1000)]
            await asyncio.gather(*(stream.publish("Q", each) for each in jobs))
        subscriptions = [await each.jetstream().pull_subscribe("Q", "g") for each in connections]
        await asyncio.sleep(1)
        return await _rate(count, [partial(batch, each) for each in subscriptions])
    finally:
        await asyncio.gather(*(each.close() for each in connections))


def _on_jetstream(binary, count, at_once):
    port = free_port()
    with servers.scratch() as folder:
        command = [binary, "--addr", "127.0.0.1", "--port", str(port), "--jetstream", "--store_dir", folder]
        with servers.on_loopback(command, port):
            return uvloop.run(_jetstream(count, at_once, port))


def against_jetstream(report):
    binary = shutil.which("nats-server") or shutil.which("nats-server", path="/usr/sbin")
    report.table("Work groups", "Workload", "JetStream", "busserver", "Ratio", "Target")
    for name, count, at_once, target in (
        ("100 jobs a take", 100_000, 100, "≥ 0.5"),
        ("one job a take", 10_000, 1, "≥ 0.4"),
    ):
        theirs = binary and partial(_on_jetstream, binary, count, at_once)
        report.compare(name, "per_s", theirs, servers.on(servers.unflushed, partial(_ours, count, at_once)), target)
