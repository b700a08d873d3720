"""A topic for each user: very many readers of one queue, and a message for one of them at a time."""

import asyncio
import json
import resource
import time

from . import servers
from .load import JSON, MARK, pick
from .report import shown
from .sockets import command, connected, until
from .workloads import percentiles

READERS, MESSAGES = min(20_000, resource.getrlimit(resource.RLIMIT_NOFILE)[1] - 300), 1000


async def _stream(bus, number):
    conn = await bus.connect()
    await until(conn, bus.get(f"sub/Q/user{number}?heartbeat=0"), b"\r\n\r\n")
    return conn


async def _socket(bus, number):
    conn, subscribe = await connected(bus), command("stream/subscribe", target_topic=f"Q/user{number}")
    await until(conn, command("stream/auth", access_token=str(number)) + subscribe, b"subscribe_ack")
    return conn


def _measure(reader):
    async def workload(bus):
        conn, _ = await bus.publisher(JSON)
        readers, times, body = [], [], json.dumps(pick(0)["data"] | {"kind": MARK.decode()}).encode()
        for first in range(0, READERS, 100):
            readers += await asyncio.gather(
                *(reader(bus, number) for number in range(first, min(READERS, first + 100)))
            )
        await asyncio.sleep(2)
        cpu = bus.cpu()
        for number in range(0, READERS, READERS // MESSAGES):
            arrived, start = until(readers[number], b"", MARK), time.perf_counter()
            sent = conn.call(bus.post(f"pub/Q/user{number}", body, JSON))
            await arrived
            times.append(time.perf_counter() - start)
            await sent
        return percentiles(times) | {"ms": (bus.cpu() - cpu) / len(times) * 1e3}

    return servers.on(lambda: servers.ours("--no-fsync", "--max-share", 100, "--socket-ping", "1h"), workload)


def a_topic_each(report):
    report.table(f"A topic for each of {READERS:,} readers", "Readers", "CPU for a message", "Its delay, p50", "p99")
    for name, reader in (("on `/sub`", _stream), ("on sockets", _socket)):
        (figures,) = report.medians(_measure(reader))
        report.row(name, *(shown(figures, key) for key in ("ms", "p50_ms", "p99_ms")))
