"""Ten minutes of a real network's load, on each store: miniSEED in, five readers out, and the console open."""

import asyncio
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import bson
import pymseed
from playwright.sync_api import sync_playwright

from tests.rig import find_chromium
from tests.rig.mongod import Mongod

from . import load, servers
from .load import BSON, MARK, stamp
from .workloads import percentiles, stations

STATIONS, PER_SECOND, BATCH, READERS, SECONDS = 5000, 2000, 100, 5, 600
SAMPLES = 250  # at 100 Hz, a station's share of the rate


def _record(station):
    """Steim-2 in 512 bytes."""
    record = pymseed.MS3Record()
    record.sourceid, record.formatversion, record.reclen = f"FDSN:XX_{station:05d}_00_H_H_Z", 2, 512
    record.samprate, record.encoding = 100, pymseed.DataEncoding.STEIM2
    record.set_starttime_str(stamp(0))
    samples = [int(2000 * math.sin(n / (5 + station % 7))) for n in range(SAMPLES)]
    (packed,) = record.generate(samples, "i")
    return packed


def _at(packed, seconds):
    """The same record with another start: the hour, minute, second and ten-thousandths of its header."""
    minutes, second = divmod(int(seconds), 60)
    return packed[:24] + bytes((*divmod(minutes, 60), second, 0)) + int(seconds % 1 * 10_000).to_bytes(2) + packed[30:]


async def _network(bus):
    names, records = stations(STATIONS), [_record(station) for station in range(STATIONS)]
    conn, sid = await bus.open(BSON)
    total, streams, delays = PER_SECOND * SECONDS, [], []
    for _ in range(READERS):
        reader, reader_sid = await bus.open(BSON, names, seq=0, wait=True)
        streams.append(reader.drain(bus.get(f"stream/{reader_sid}"), total))

    def message(n):
        round, station = divmod(n, STATIONS)
        start = round * SAMPLES / 100
        times = {"starttime": stamp(start), "endtime": stamp(start + SAMPLES / 100)}
        fields = {"type": MARK.decode(), "queue": names[station], "topic": "00_HHZ_D", **times}
        return bson.encode(fields | {"data": _at(records[station], start)})

    cpu, start = bus.cpu(), time.perf_counter()
    for first in range(0, total, BATCH):
        request = bus.post(f"send/{sid}", b"".join(map(message, range(first, first + BATCH))), BSON)
        await asyncio.sleep(start + first / PER_SECOND - time.perf_counter())
        sent = time.perf_counter()
        await conn.call(request)  # a 503 fails the run
        delays.append(time.perf_counter() - sent)
    assert await asyncio.gather(*streams) == [total] * READERS
    seconds = time.perf_counter() - start
    return percentiles(delays) | {"per_s": total / seconds, "cores": (bus.cpu() - cpu) / seconds}


@contextmanager
def _console(url):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=["--no-proxy-server"])
        page = browser.new_page()
        page.goto(url)
        yield
        assert "WAVE_XX_S00000" in page.inner_text("body")


def soak(report):
    columns = ("Records", "Cores", "Most memory", "A send, p50", "p99", "503s")
    report.table(f"{STATIONS:,} stations for {SECONDS // 60} minutes", "Store", *columns)
    with servers.scratch() as folder, closing(Mongod(folder / "db", cache_gb=2)) as mongod:
        for store, database in (("SQLite", "sqlite://bus.db"), ("MongoDB", mongod.url)):
            with servers.ours("--max-age", "2m", database=database) as daemon, _console(daemon.url):
                with ThreadPoolExecutor() as thread:  # Playwright has this one's event loop
                    figures = thread.submit(load.run, _network, daemon.port, daemon.process.pid, SECONDS + 120).result()
                report.row(
                    store,
                    f"{figures['per_s']:,.0f}/s",
                    f"{figures['cores']:.2f}",
                    f"{daemon.memory_mb('VmHWM'):.0f} MB",
                    *(f"{figures[key]:.0f} ms" for key in ("p50_ms", "p99_ms")),
                    str(int(daemon.metric('busserver_refusals_total{status="503"}'))),
                )
