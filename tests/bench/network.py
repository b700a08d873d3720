"""What a network of slow stations costs each store, beside its rate."""

import asyncio
import json
import random
import time
from contextlib import closing
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import bson
import uvloop

from tests.rig.mongod import Mongod

from . import load, servers
from .load import BSON, record
from .mongo import plain_send
from .report import shown, verdict
from .servers import on, unflushed
from .workloads import WORKLOADS, network, stations

STATIONS, BATCH = 2000, 100
MB = 2**20


class Feeder:
    """Sends one record for each station in a round, with the stations in a new order each time."""

    def __init__(self, bus, count=STATIONS):
        self.bus, self.random = bus, random.Random(1)
        self.records = [
            [bson.encode(record(channel) | {"queue": name}) for name in stations(count)] for channel in range(3)
        ]

    async def connect(self):
        self.conn, self.sid = await self.bus.open(BSON)
        return self

    def send(self, records):
        return self.conn.call(self.bus.post(f"send/{self.sid}", b"".join(records), BSON))

    async def rounds(self, count, pause=0):
        for records in islice(cycle(self.records), count):
            self.random.shuffle(records)
            for at in range(0, len(records), BATCH):
                await self.send(records[at : at + BATCH])
                await asyncio.sleep(pause)

    async def stored_bytes(self):
        queues = json.loads(await self.conn.call(self.bus.get("info?topics=false")))["queue"]
        return sum(queue["size"] for queue in queues.values())


def _written(pid):
    """All that the process has handed to the kernel: the WAL, its checkpoints, and the answers."""
    return int(Path(f"/proc/{pid}/io").read_text().partition("wchar:")[2].split()[0])


async def _bytes_written(bus):
    feeder = await Feeder(bus).connect()
    await feeder.rounds(60)  # until compaction keeps pace with sending
    written, stored = _written(bus.pid), await feeder.stored_bytes()
    await feeder.rounds(240)
    figures = {"times": (_written(bus.pid) - written) / (await feeder.stored_bytes() - stored)}
    written = _written(bus.pid)
    for each in feeder.records[0]:
        await feeder.send([each])
    return figures | {"kb_each": (_written(bus.pid) - written) / STATIONS / 1024}


def _file_size():
    async def overflow(bus):
        feeder = await Feeder(bus).connect()
        await feeder.rounds(2000)  # two and a half times the limit
        await asyncio.sleep(5)
        stored = await feeder.stored_bytes()
        assert 1000 * MB < stored <= 1024 * MB, stored
        return {"times": sum(file.stat().st_size for file in daemon.folder.glob("bus.db*")) / stored}

    with servers.ours("--no-fsync", "--max-size", 1024) as daemon:
        return load.run(overflow, daemon.port, deadline=900)


def _commands(mongod):
    counts = mongod.client.admin.command("serverStatus")["metrics"]["commands"]
    ours = counts.keys() - {"<UNKNOWN>", "hello", "isMaster", "serverStatus"}
    return sum(counts[name]["total"] for name in ours)


async def _commands_sent(mongod, bus):
    """At 2,000 records a second, over a minute in which as many expire as arrive."""

    async def commands_during(work):
        before = _commands(mongod)
        await work
        return _commands(mongod) - before

    feeder, pause = await Feeder(bus).connect(), BATCH / 2000 * 0.8
    await feeder.rounds(35, pause)
    figures = {"record": await commands_during(feeder.rounds(60, pause)) / (60 * STATIONS)}
    await asyncio.sleep(65)  # until the maintenance's commands have ended
    await feeder.connect()
    await feeder.rounds(1)
    figures["info"] = await commands_during(feeder.conn.call(bus.get("info")))
    return figures | {"open": await commands_during(bus.open(BSON, stations(STATIONS), seq=-1))}


def _with_a_reader(server, queues):
    """Long enough for all maintenance to be a part of it."""

    def measure():
        with server() as daemon:
            workload = partial(network, readers=1, rounds=600_000 // queues, queues=queues)
            figures = load.run(workload, daemon.port, daemon.process.pid, deadline=900)
            return {"us": figures["cpu_us_each"], "mb": daemon.memory_mb("VmHWM")}

    return measure


def _row(report, name, value, unit, target):
    report.row(name, f"{value:.3g}{unit}", verdict(value, target))


def on_sqlite(report):
    report.table("A network on SQLite", "", "busserver", "Target")
    written, file = report.medians(on(unflushed, _bytes_written), _file_size)
    _row(report, "bytes written ÷ stored, stations in shuffled order", written["times"], "", "≤ 8")
    _row(report, "written for a lone commit", written["kb_each"], " KB", "≤ 30 KB")
    _row(report, "files ÷ stored, with 1 GB under `--max-size`", file["times"], "", "≤ 1.4")


def on_mongodb(report):
    report.table("A network on a standalone MongoDB", "", "busserver", "Target")
    with servers.scratch() as folder, closing(Mongod(folder / "db", cache_gb=2)) as mongod:

        def server(*flags):
            mongod.wipe()
            return servers.ours(*flags, database=mongod.url)

        def plain():
            mongod.wipe()
            return uvloop.run(plain_send(mongod.url, record, BATCH))

        base, ours = report.medians(plain, on(server, WORKLOADS["network-send"]))
        name = f"network-send, {shown(ours, 'per_s')}, ÷ plain pymongo into one collection, {shown(base, 'per_s')}"
        _row(report, name, ours["per_s"] / base["per_s"], "", "≥ 0.3")
        (commands,) = report.medians(on(partial(server, "--max-age", 30), partial(_commands_sent, mongod)))
    _row(report, "commands for each record, with `--max-age`", commands["record"], "", "≤ 0.2")
    _row(report, "commands for `/info`", commands["info"], "", "")
    _row(report, "commands for `/open` on every queue", commands["open"], "", "")


def at_scale(report):
    report.table("A reader on every queue", "", "2,000 queues", "20,000", "Ratio", "Target")
    with servers.scratch() as folder, closing(Mongod(folder / "db", cache_gb=2)) as mongod:
        for store, database in (("SQLite", "sqlite://bus.db"), ("MongoDB", mongod.url)):

            def server(database=database):
                mongod.wipe()
                time.sleep(1)
                return servers.ours("--no-fsync", "--max-queues", 20_001, database=database)

            few, many = report.medians(_with_a_reader(server, 2000), _with_a_reader(server, 20_000))
            report.ratio(f"{store}, CPU for a record", "us", few, many, "≤ 2")
            target = verdict(many["mb"], "≤ 400 MB")
            report.row(f"{store}, most memory", shown(few, "mb"), shown(many, "mb"), "", target)
