"""FDSN web services and health on a data centre's store, while its network goes on sending."""

import asyncio
import math
import multiprocessing
import os
import random
import struct
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from http.client import HTTPConnection
from statistics import median

import bson

from tests.rig import free_port
from tests.rig.daemon import Daemon
from tests.rig.health import stamp
from tests.rig.mongod import Mongod
from tests.rig.seedlink import record

from . import load, servers
from .load import BSON
from .report import verdict

STATIONS, MEGABYTES = 2000, int(os.environ.get("FDSN_MB", 5000))
STORE = os.environ.get("FDSN_STORE", "sqlite")
CHANNELS = [band + direction for band in ("BH", "HN") for direction in "ZNE"]
LASTS, DAY = 10, 86_400  # seconds
# The station DAY has three channels of 100 Hz, at 400 samples a record.
FAST_CHANNELS, FAST_LASTS = ("HHZ", "HHN", "HHE"), 4
RECORDS = MEGABYTES * 2**20 // 512 // (STATIONS * len(CHANNELS))  # of each channel
QUERIES = 20


def _messages(station, channels, starts, lasts):
    """In BSON, with a place for the station's code. Each record has its own codes and time, and the same samples."""
    template, found = record(), []
    for start in starts:
        moment = datetime.fromtimestamp(start, UTC).timetuple()
        time = struct.pack(">HHBBB", moment.tm_year, moment.tm_yday, *moment[3:6])
        times = {"starttime": stamp(start), "endtime": stamp(start + lasts)}
        for channel in channels:
            raw = template[:8] + f"{station:5}  {channel}XX".encode() + time + template[27:]
            names = {"type": "MSEED", "queue": f"WAVE_XX_{station}", "topic": f"_{channel}_D"}
            found.append(bson.encode(names | times | {"data": raw}))
    return b"".join(found)


def _fill(end):
    async def workload(bus):
        bus.name = "wave"
        conn, sid = await bus.open(BSON)

        def send(body):
            return conn.call(bus.post(f"send/{sid}", body, BSON))

        for first in range(end - DAY, end, 3600):
            await send(_messages("DAY", FAST_CHANNELS, range(first, first + 3600, FAST_LASTS), FAST_LASTS))
        for first in range(end - RECORDS * LASTS, end, 100 * LASTS):  # the stations lie mixed in the file
            batch = _messages("S@@@@", CHANNELS, range(first, min(end, first + 100 * LASTS), LASTS), LASTS)
            for station in range(STATIONS):
                await send(batch.replace(b"S@@@@", b"S%04d" % station))

    return workload


def _network(port, end, pipe):
    """In a process of its own. Every channel goes on at its pace, and a quiet client makes a request every 10 ms."""

    async def feed(bus):
        conn, sid = await bus.open(BSON)
        began = time.monotonic()
        for turn in range(2**31):
            batch = _messages("S@@@@", CHANNELS, [end + turn * LASTS], LASTS)
            for first in range(0, STATIONS, 20):
                await asyncio.sleep(began + LASTS * (turn + first / STATIONS) - time.monotonic())
                body = b"".join(batch.replace(b"S@@@@", b"S%04d" % each) for each in range(first, first + 20))
                await conn.call(bus.post(f"send/{sid}", body, BSON))

    async def workload(bus):
        bus.name = "wave"
        feeding, conn, worst = asyncio.ensure_future(feed(bus)), await bus.connect(), 0
        while not feeding.done():
            if pipe.poll():
                if pipe.recv() == "stop":
                    return feeding.cancel()
                pipe.send(worst)
                worst = 0
            start = time.perf_counter()
            await conn.call(bus.get("features"))
            worst = max(worst, (time.perf_counter() - start) * 1e3)
            await asyncio.sleep(0.01)
        return feeding.result()

    load.run(workload, port, deadline=3600)


@contextmanager
def _beside_the_network(port, end):
    """Gives a function for the quiet client's longest wait since the last call, in ms."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=_network, args=(port, end, theirs), daemon=True)
    process.start()
    try:
        yield lambda: ours.send("worst") or ours.recv()
    finally:
        ours.send("stop")
        process.join()


def _timed(port, path):
    """Its milliseconds, and the answer."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=600)) as connection:
        start = time.perf_counter()
        connection.request("GET", path)
        body = (response := connection.getresponse()).read()
        assert response.status == 200, body
        return (time.perf_counter() - start) * 1e3, body


@contextmanager
def _database(folder):
    if STORE == "sqlite":
        yield "sqlite://bus.db"
    else:
        with closing(Mongod(folder / "db", cache_gb=2)) as mongod:
            yield mongod.url


def _measure(report, port, end, worst_wait):
    select, extent = "/fdsnws/dataselect/1/query?net=XX&", "/fdsnws/availability/1/extent"
    dice, hour = random.Random(1), min(3600, RECORDS * LASTS - LASTS)
    rows = STATIONS * len(CHANNELS) + len(FAST_CHANNELS)

    def an_hour():
        start = end - hour - LASTS * dice.randrange(RECORDS - hour // LASTS)
        return f"{select}sta=S{dice.randrange(STATIONS):04}&cha=BHZ&start={stamp(start)}&end={stamp(start + hour - 1)}"

    def row(name, path, count, expected, target):
        worst_wait()
        times = []
        for _ in range(count):
            time.sleep(0.05)
            ms, body = _timed(port, path() if callable(path) else path)
            assert expected(body), (name, len(body))
            times.append(ms)
        ms, worst = median(times), worst_wait()
        figure, unit = (len(body) / 2**20 / ms * 1e3, "MB/s") if "≥" in target else (ms, "ms")
        targets = "; ".join(filter(None, [verdict(figure, target), verdict(worst, "≤ 100 ms")]))
        report.row(name, f"{math.ceil(figure):,} {unit}", f"{worst:.0f} ms", targets)

    for count, note, target in ((1, ", the first after a SIGKILL", ""), (QUERIES, "", "≤ 200 ms")):
        row(f"`extent`{note}", extent, count, lambda body: body.count(b"\n") == rows + 1, target)
        row(f"`health`{note}", "/wave/health", count, lambda body: body.count(b"verdict") == STATIONS + 1, target)
    row("`extent`, as JSON", f"{extent}?format=json", QUERIES, lambda body: body.count(b"station") == rows, "≤ 200 ms")
    for name, query, mark in (("", "", b"verdict"), (", for Prometheus", "&format=prometheus", b"_fault{")):
        path = f"/wave/health?topics=true{query}"
        row(
            f"`health` of each topic{name}",
            path,
            QUERIES,
            lambda body, m=mark: body.count(m) == rows + STATIONS + 1,
            "",
        )
    row("a channel's hour", an_hour, QUERIES, lambda body: len(body) == hour // LASTS * 512, "≤ 50 ms")
    day = DAY // FAST_LASTS * len(FAST_CHANNELS) * 512
    row("a day of one station", f"{select}sta=DAY", 5, lambda body: len(body) == day, "≥ 50 MB/s")


def large_store(report):
    end = int(time.time())
    flags = ("--seedlink", "wave", "--seedlink-port", free_port(), "--no-fsync")
    with servers.scratch() as folder, _database(folder) as url, closing(Daemon(folder, url, *flags)) as daemon:
        load.run(_fill(end), daemon.port, deadline=3600)
        time.sleep(35)  # a server that has run for a while has stored its index
        size = daemon.metric("busserver_stored_bytes") / 2**20
        daemon.restart()
        os.sync()
        title = f"{STATIONS:,} stations of {len(CHANNELS)} channels, {size:,.0f} MB in {STORE}"
        report.table(title, "Request", "Median", "Another client's longest wait", "Targets")
        with _beside_the_network(daemon.port, end) as worst_wait:
            _measure(report, daemon.port, end, worst_wait)
        report.row("the server's most memory", f"{daemon.memory_mb('VmHWM'):.0f} MB", "", "")
