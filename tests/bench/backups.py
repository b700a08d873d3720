"""Backing up and restoring a large SQLite store, while a publisher goes on."""

import asyncio
import os
import re
import subprocess
import time
from contextlib import closing
from pathlib import Path

from tests.rig.daemon import BUSSERVER, Daemon

from . import load, servers
from .load import BSON, JSON, pick, record
from .report import verdict
from .workloads import percentiles

QUEUES, MEGABYTES, BATCH = 2000, int(os.environ.get("BACKUP_MB", 5000)), 1000


async def _fill(bus):
    """Records of 512 random bytes, which do not compress. Each queue gets the same ones."""
    conn, request = await bus.publisher(BSON)
    batch = request([record(n) | {"queue": "Q0000"} for n in range(BATCH)])
    for turn in range(MEGABYTES * 2**20 // len(batch)):
        await conn.call(batch.replace(b"Q0000", b"Q%04d" % (turn % QUEUES)))


def _command(*arguments):
    """Its seconds, and its most memory in MB."""
    began, most = time.monotonic(), 0
    with subprocess.Popen([*BUSSERVER, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:  # `ru_maxrss` would count what it had of this process before its `exec`
            if found := re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                most = int(found[1]) / 1024
            time.sleep(0.05)
    assert process.returncode == 0
    return time.monotonic() - began, most


def _beside_a_publisher(*arguments):
    async def workload(bus):
        conn, request = await bus.publisher(JSON)
        send, times, memory = request([pick(0)]), [], [bus.rss_kb()]
        running = asyncio.ensure_future(asyncio.to_thread(_command, *arguments))
        while not running.done():
            start = time.perf_counter()
            await conn.call(send)
            times.append(time.perf_counter() - start)
            memory.append(bus.rss_kb())
            await asyncio.sleep(0.01)
        return running.result(), percentiles(times)["p99_ms"], (max(memory) - memory[0]) / 1024

    return workload


def large_store(report):
    with servers.scratch() as folder:
        with closing(Daemon(folder, "sqlite://bus.db")) as daemon:
            load.run(_fill, daemon.port, deadline=3600)
            size = daemon.metric("busserver_stored_bytes") / 2**20
            os.sync()
            workload = _beside_a_publisher("backup", daemon.url, folder / "file")
            backup, p99, server_mb = load.run(workload, daemon.port, daemon.process.pid, deadline=3600)
        restore = _command("restore", folder / "file", "-D", f"sqlite://{folder}/new.db")
    report.table(f"A backup of {size:,.0f} MB in {QUEUES:,} queues", "", "busserver", "Target")
    for name, (seconds, memory) in (("backup", backup), ("restore", restore)):
        report.row(f"`{name}`", f"{size / seconds:.0f} MB/s", verdict(size / seconds, "≥ 50"))
        report.row("its most memory", f"{memory:.0f} MB", verdict(memory, "≤ 150"))
    report.row("the server's extra memory", f"{server_mb:.0f} MB", verdict(server_mb, "≤ 150"))
    report.row("a publish meanwhile, p99", f"{p99:.0f} ms", verdict(p99, "≤ 100"))
