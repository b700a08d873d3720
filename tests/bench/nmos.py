"""A registry of 2,500 nodes with six resources each, every node beating every five seconds."""

import asyncio
import json
import time

from websockets.asyncio.client import connect

from tests.rig.nmos import family

from . import servers
from .load import JSON
from .report import shown, verdict
from .servers import on
from .workloads import percentiles

NODES, CONNECTIONS, INTERVAL, SECONDS = 2500, 25, 5, 40


_PAGES = {
    "a page of 100": "",
    "the same by creation, from the oldest": "&paging.order=create&paging.since=0:0",
    "the same with RQL's rel and matches": "&query.rql=rel(flow_id,matches(label,string:FLOW,i))",
}


async def _page_time(bus, conn, query):
    times = []
    for _ in range(100):
        start = time.perf_counter()
        body = await conn.call(bus.get(f"query/v1.3/senders?paging.limit=100{query}"))
        times.append(time.perf_counter() - start)
        assert len(json.loads(body)) == 100
    return percentiles(times)["p50_ms"]


async def _workload(bus):
    bus.name = "x-nmos"
    families, beat_times = [family() for _ in range(NODES)], []

    def registration(kind, data):
        return bus.post("registration/v1.3/resource", json.dumps({"type": kind, "data": data}).encode(), JSON)

    async def register(own, nodes):
        conn = await bus.connect()
        for resources in own:
            for kind, data in resources.items():
                await conn.call(registration(kind, data))
            nodes.append(resources["node"]["id"])

    async def beat(nodes):
        """A node that had expired would get 404, which fails the run."""
        conn, start, each = await bus.connect(), time.perf_counter(), NODES // CONNECTIONS
        for turn in range(10**6):
            due = start + turn * INTERVAL / each
            await asyncio.sleep(due - time.perf_counter())
            if turn % each < len(nodes):
                await conn.call(bus.post(f"registration/v1.3/health/nodes/{nodes[turn % each]}", b"", JSON))
                beat_times.append(time.perf_counter() - due)

    groups = [[] for _ in range(CONNECTIONS)]
    beating = asyncio.gather(*map(beat, groups))
    await asyncio.gather(*(register(families[n::CONNECTIONS], nodes) for n, nodes in enumerate(groups)))
    conn, delays = await bus.connect(), []
    wanted = {"max_update_rate_ms": 0, "persist": False, "resource_path": "/senders", "params": {"label": "changed"}}
    subscription = json.loads(await conn.call(bus.post("query/v1.3/subscriptions", json.dumps(wanted).encode(), JSON)))
    async with connect(subscription["ws_href"], proxy=None) as socket:
        await asyncio.sleep(INTERVAL)
        beat_times.clear()
        end = time.perf_counter() + SECONDS
        while (start := time.perf_counter()) < end:
            sent = conn.call(registration("sender", families[len(delays)]["sender"] | {"label": "changed"}))
            await socket.recv()
            delays.append(time.perf_counter() - start)
            await sent
            await asyncio.sleep(0.03)
    beats, beat_delay = len(beat_times), percentiles(beat_times)["p99_ms"]
    pages = {name: await _page_time(bus, conn, query) for name, query in _PAGES.items()}
    assert beating.cancel(), beating.exception()
    await asyncio.gather(beating, return_exceptions=True)
    assert len(json.loads(await conn.call(bus.get("query/v1.3/receivers")))) == NODES
    return percentiles(delays) | {"ms": beat_delay, "per_s": beats / SECONDS} | pages


def large_registry(report):
    report.table("An NMOS registry of 2,500 nodes", "", "busserver", "Target")
    (figures,) = report.medians(on(lambda: servers.ours("--nmos", "plant"), _workload))
    report.row("heartbeats, with no node expired", shown(figures, "per_s"), "")
    report.row("a heartbeat's delay, p99", shown(figures, "ms"), "")
    report.row("a change to its grain, p50", shown(figures, "p50_ms"), "")
    report.row("a change to its grain, p99", shown(figures, "p99_ms"), verdict(figures["p99_ms"], "≤ 50 ms"))
    for name in _PAGES:
        report.row(f"{name}, p50", shown({"ms": figures[name]}, "ms"), verdict(figures[name], "≤ 20 ms"))
