"""One server on SQLite: against the peer, against itself, and at ten times the size."""

import json
import time
from functools import partial
from statistics import median

from . import load, servers
from .load import BSON, JSON, pick, record
from .report import shown, verdict
from .servers import on, unflushed
from .workloads import (
    WORKLOADS,
    fanout,
    poll_beside_replay,
    publish_beside_bystanders,
    sub_fanout,
    windows,
)

AGAINST_PEER = [
    ("fanout", "per_s", "≥ 10"),
    ("fanout-single", "per_s", "≥ 1"),
    ("replay", "per_s", "≥ 6"),
    ("replay-filter", "per_s", "≥ 3"),
    ("window", "p50_ms", "≤ 0.4"),
    ("send-json", "per_s", "≥ 1.1"),
    ("send-bson", "per_s", "≥ 1"),
    ("send-single", "per_s", "≥ 0.35"),
    ("longpoll", "p50_ms", "≤ 1.8"),
    ("crowd", "kb_each", "≤ 0.35"),
    ("network-send", "per_s", "≥ 0.55"),
    ("network-live", "per_s", "≥ 0.8"),
    ("network-catchup", "per_s", "≥ 1.5"),
]


def against_peer(report, binary, only):
    report.table("Against httpmsgbus", "Workload", "httpmsgbus", "busserver", "Ratio", "Target")
    for name, key, target in AGAINST_PEER:
        if not only or name in only:
            theirs = binary and on(partial(servers.peer, binary), WORKLOADS[name])
            report.compare(name, key, theirs, on(unflushed, WORKLOADS[name]), target)
    if not only or "pub-single" in only:
        send, pub = (on(unflushed, WORKLOADS[name]) for name in ("send-single", "pub-single"))
        report.compare("pub-single; the base is our own send-single", "per_s", send, pub, "≥ 0.9")


def against_itself(report):
    report.table("Against itself", "Workload", "Base", "Changed", "Ratio", "Target")
    for name in ("send-json", "send-bson"):
        workload = WORKLOADS[name]
        report.compare(f"{name}, with fsync", "per_s", on(unflushed, workload), on(servers.ours, workload), "≥ 0.7")
    alone, beside = on(unflushed, WORKLOADS["send-json"]), on(unflushed, publish_beside_bystanders)
    report.compare("send-json, with 5,000 streams on another queue", "per_s", alone, beside)
    filtered = partial(fanout, topics=["P*"], filter={"data.mag": {"$gte": 0}})
    plain, shared = report.medians(on(unflushed, fanout), on(unflushed, filtered))
    report.ratio("fanout, with the same topics and filter for all", "per_s", plain, shared)
    for form, accept in (("NDJSON", "*/*"), ("events", "text/event-stream")):
        sub = on(unflushed, partial(sub_fanout, accept=accept))
        report.compare(f"fanout, on `/sub` as {form}", "per_s", on(unflushed, fanout), sub, "≥ 0.8")
    (polls,) = report.medians(on(unflushed, poll_beside_replay))
    target = verdict(polls["p99_ms"], "≤ 50 ms")
    report.row("longpoll p99, beside a replay that matches nothing", "", shown(polls, "p99_ms"), "", target)


def _at_size(messages, queues):
    async def fill(bus):
        bus.name = "big"
        await bus.fill(record, BSON, messages)
        conn, request = await bus.publisher(JSON)
        for start in range(0, queues, 100):
            await conn.call(request([pick(i) | {"queue": f"q{i}"} for i in range(start, start + 100)]))

    async def query(bus):
        bus.name, times = "big", []
        conn = await bus.connect()
        for _ in range(9):
            start = time.perf_counter()
            body = await conn.call(bus.get("info"))
            times.append(time.perf_counter() - start)
        assert len(json.loads(body)["queue"]) == queues + 2
        return {"us": median(times) / queues * 1e6}

    async def window(bus):
        bus.name = "big"
        return await windows(bus, messages)

    with servers.ours("--no-fsync", "-q", 4096) as daemon:
        load.run(fill, daemon.port)
        figures, starts = {"mb": daemon.memory_mb()}, []
        for _ in range(3):
            daemon.close()
            start = time.perf_counter()
            daemon.start()
            starts.append((time.perf_counter() - start) * 1e3)
        return figures | {"ms": median(starts)} | load.run(window, daemon.port) | load.run(query, daemon.port)


def at_scale(report):
    report.table("At ten times the size", "", "150,000 messages, 500 queues", "1.5 million, 5,000", "Ratio", "Target")
    small, large = report.medians(partial(_at_size, 150_000, 500), partial(_at_size, 1_500_000, 5000))
    for name, key in (("start-up", "ms"), ("`/info`, per queue", "us"), ("window, p50", "p50_ms")):
        report.ratio(name, key, small, large, "≤ 2")
    report.ratio("memory after storing it", "mb", small, large)
