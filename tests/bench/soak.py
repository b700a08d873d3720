"""Mixed load on one server for a fixed time, with its memory and descriptors along the way."""

import asyncio
import itertools
import time
from contextlib import closing

from . import load, servers
from .load import BSON, JSON, pick, record
from .sockets import command, connected, until

SECONDS = 600


async def _publish(bus, make, form):
    conn, request = await bus.publisher(form)
    for round in itertools.count():
        await conn.call(request([make(round * 20 + i) for i in range(20)]))
        await asyncio.sleep(0.02)


async def _visit(name, port):
    """Clients that come, read in every way, and leave without a word."""
    for round in itertools.count():
        with closing(load.Bus(port, None)) as bus:
            bus.name = name
            reader, sid = await bus.open(JSON, seq=-2000, filter={"data.mag": {"$gte": round % 9}})
            await reader.drain(bus.get(f"stream/{sid}"), 20)
            await (await bus.connect()).drain(bus.get("sub/Q?last=true"), 50)
            poller, sid = await bus.open(BSON, seq=0)
            for path in (f"recv/{sid}", "info", "last/Q"):
                await poller.call(bus.get(path))
            socket = await connected(bus)
            wanted = command("stream/subscribe", target_topic="Q/#", messages_retained=3)
            await until(socket, command("stream/auth", access_token=str(round % 50)) + wanted, b"message_id", 10)
        await asyncio.sleep(0.1)


def soak(report):
    report.table("Soak", "Seconds", "Memory", "Descriptors", "Published", "Delivered")
    with servers.ours("-q", 32, "-t", 10) as daemon:

        def sample(seconds):
            totals = [
                f"{daemon.metric(f'busserver_{name}_messages_total'):,.0f}" for name in ("published", "delivered")
            ]
            report.row(str(seconds), f"{daemon.memory_mb():.0f} MB", str(daemon.descriptors()), *totals)

        async def mixed(bus):
            await bus.fill(pick, JSON, 1000)
            for _ in range(20):
                (await bus.connect()).drain(bus.get("sub/Q"), float("inf"))
            work = [_publish(bus, pick, JSON), _publish(bus, record, BSON), _visit(bus.name, bus.port)]
            running = asyncio.gather(*work)
            for seconds in range(60, SECONDS + 1, 60):
                await asyncio.wait([running], timeout=60)
                assert not running.done(), running.exception()
                sample(seconds)
            running.cancel()
            await asyncio.gather(running, return_exceptions=True)

        sample(0)
        load.run(mixed, daemon.port, deadline=SECONDS + 60)
        time.sleep(12)
        sample("after the load")
