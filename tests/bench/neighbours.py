"""A quiet long poll, while another caller makes each of the costly requests, on a server capped at 1 GB."""

import asyncio
import json
import multiprocessing
import resource
import time
from contextlib import closing
from statistics import quantiles

from tests.rig import costly
from tests.rig.daemon import Daemon
from tests.rig.users import bearer

from . import load, servers
from .load import JSON, pick
from .report import verdict


def _cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))


def _quiet(port, pipe):
    """In a process of its own. Each delay is from a send to the answer of the long poll that was waiting for it."""

    async def poll(bus):
        conn, request = await bus.publisher(JSON)
        (reader, sid), send, delays = await bus.open(JSON, seq=-1), request([pick(0)]), []
        pipe.send("ready")
        while not pipe.poll():
            reply = reader.call(bus.get(f"recv/{sid}"))
            await asyncio.sleep(0.01)
            start, sent = time.perf_counter(), conn.call(send)
            assert "seq" in json.loads(await reply)["0"]
            delays.append((time.perf_counter() - start) * 1e3)
            await sent
        return delays

    pipe.send(load.run(poll, port))


def _beside(case):
    with (
        servers.scratch() as folder,
        closing(
            Daemon(folder, "sqlite://bus.db", *costly.FLAGS, config=costly.USERS, preexec_fn=_cap_memory)
        ) as daemon,
    ):
        steps = case(daemon.bus(**bearer("hog")))
        next(steps)
        ours, theirs = multiprocessing.Pipe()
        process = multiprocessing.Process(target=_quiet, args=(daemon.port, theirs), daemon=True)
        process.start()
        ours.recv()
        began = time.monotonic()
        try:
            next(steps, None)
        finally:
            seconds = time.monotonic() - began
            time.sleep(0.05)
            ours.send("stop")
            delays = ours.recv()
            process.join()
        p99 = quantiles(delays, n=100, method="inclusive")[98]
        return {"s": seconds, "p99": p99, "worst": max(delays), "mb": daemon.memory_mb("VmHWM")}


def beside_costly_requests(report):
    report.table("Beside a costly request", "Request", "Takes", "Long poll, p99", "Worst", "Most memory", "Targets")
    for name, case in costly.CASES.items():
        (found,) = report.medians(lambda case=case: _beside(case))
        targets = f"{verdict(found['p99'], '≤ 100 ms')}; {verdict(found['mb'], '≤ 400 MB')}"
        report.row(
            name,
            f"{found['s']:.2f} s",
            f"{found['p99']:.0f} ms",
            f"{found['worst']:.0f} ms",
            f"{found['mb']:.0f} MB",
            targets,
        )
