"""SeedLink and DataLink, beside ringserver."""

import asyncio
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from statistics import quantiles

import uvloop

from tests.rig import free_port
from tests.rig.hmb import at
from tests.rig.seedlink import Network, frame, record

from . import servers

CLIENTS = 20
PACKET = 17 + len("XX_S0000") + 512  # in version 4
_DEADLINE = 40
_FROM_THE_OLDEST = "DATA ALL 2000-01-01T00:00:00Z"  # ringserver passes over ALL without a time


def _times(index):
    """In microseconds. ringserver goes by these, and busserver by the record's own."""
    start = (datetime.fromisoformat(at(10 * index)) - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)
    return f"{start} {start + 10_000_000}"


@cache
def _writes(stations, each, flags):
    """Station by station, in rounds."""
    rounds = [record(index, "XX.S0000..BHZ") for index in range(each)]
    return [
        frame(f"WRITE FDSN:XX_S{n:04}__B_H_Z/MSEED {_times(index)} {flags} 512", raw.replace(b"S0000", b"S%04d" % n))
        for index, raw in enumerate(rounds)
        for n in range(stations)
    ]


class _Feeder(asyncio.Protocol):
    """It sends each write when the one before has been acknowledged."""

    def __init__(self, writes):
        self.writes, self.done = iter(writes), asyncio.get_running_loop().create_future()

    def connection_made(self, transport):
        self.transport = transport
        transport.write(frame("ID bench"))

    def data_received(self, data):
        assert data[3:5] in (b"OK", b"ID"), data
        self.transport.write(write) if (write := next(self.writes, None)) else self.done.set_result(None)


class _Client(asyncio.Protocol):
    """It counts bytes, and with `sent` also looks up when each packet was written."""

    def __init__(self, start, packets, sent=None):
        self.commands = f"SLPROTO 4.0\r\nSTATION XX_*\r\n{start}\r\nEND\r\n".encode()
        self.replies, self.left, self.sent = len(b"OK\r\n") * 3, packets * PACKET, sent
        self.rest, self.delays, self.done = b"", [], asyncio.get_running_loop().create_future()

    def connection_made(self, transport):
        transport.write(self.commands)

    def data_received(self, data):
        if self.replies:
            data, self.replies = data[self.replies :], max(0, self.replies - len(data))
        self.left -= len(data)
        if self.sent is not None:
            data, now = self.rest + data, time.perf_counter()
            ends = range(PACKET, len(data) + 1, PACKET)
            self.delays += [now - self.sent[data[end - 512 : end - 482]] for end in ends]
            self.rest = data[len(ends) * PACKET :]
        if not self.left:
            self.done.set_result(None)


async def _connected(port, protocols):
    for each in protocols:
        await asyncio.get_running_loop().create_connection(lambda each=each: each, "127.0.0.1", port)
    return protocols


async def _finished(protocols):
    await asyncio.wait_for(asyncio.gather(*(each.done for each in protocols)), _DEADLINE)


async def _write(server, stations=100, each=500):
    writes, began = _writes(stations, each, "A"), time.perf_counter()
    await _finished(await _connected(server.datalink_port, [_Feeder(writes[n::CLIENTS]) for n in range(CLIENTS)]))
    return {"per_s": len(writes) / (time.perf_counter() - began)}


async def _stored(server, clients=CLIENTS, stations=100, each=500):
    never_sent = frame(f"WRITE FDSN:GE_WLF__B_H_Z/MSEED {_times(0)} A 512", record())  # ringserver skips its oldest
    await _finished(await _connected(server.datalink_port, [_Feeder([never_sent])]))
    await _write(server, stations, each)
    await asyncio.sleep(2)
    began = time.perf_counter()
    catching_up = [_Client(_FROM_THE_OLDEST, stations * each) for _ in range(clients)]
    await _finished(await _connected(server.seedlink_port, catching_up))
    return {"per_s": clients * stations * each / (time.perf_counter() - began)}


async def _live(server, stations=2000, seconds=10, ticks=100):
    """Each station has a record a second."""
    await _write(server, stations, 1)
    writes, sent, some = _writes(stations, 1 + seconds, "N")[stations:], {}, stations // ticks
    clients = [_Client("DATA", len(writes), sent if n in (0, CLIENTS - 1) else None) for n in range(CLIENTS)]
    await _connected(server.seedlink_port, clients)
    _, feeder = await asyncio.open_connection("127.0.0.1", server.datalink_port)
    await asyncio.sleep(3)
    began = time.perf_counter()
    with closing(feeder):
        for first in range(0, len(writes), some):
            await asyncio.sleep(began + first / stations - time.perf_counter())
            sent |= dict.fromkeys([each[-512:-482] for each in writes[first : first + some]], time.perf_counter())
            feeder.write(b"".join(writes[first : first + some]))
        await _finished(clients)
    delays = quantiles([delay for each in clients for delay in each.delays], n=100)
    rate = CLIENTS * len(writes) / (time.perf_counter() - began)
    return {"per_s": rate, "p50_ms": 1000 * delays[49], "p99_ms": 1000 * delays[98]}


@contextmanager
def _ours():
    with servers.scratch() as folder:
        network = Network(lambda *flags: servers.Daemon(folder, "sqlite://bus.db", "--no-fsync", *flags))
        with closing(network.daemon):
            yield network


@contextmanager
def _ringserver(binary):
    ports = free_port(), free_port()
    with servers.scratch() as folder:
        command = [binary, "-Rd", folder, "-Rs", "100M", "-SL", str(ports[0]), "-DL", str(ports[1])]
        with servers.on_loopback(command, *ports) as server:
            server.seedlink_port, server.datalink_port = ports
            yield server


def against_ringserver(report, binary):
    def both(workload):
        def on(server):
            with server as running:
                return uvloop.run(workload(running))

        return (lambda: on(_ringserver(binary))) if binary else None, lambda: on(_ours())

    report.table("SeedLink and DataLink", "Workload", "ringserver", "busserver", "Ratio", "Target")
    for name, workload in (
        ("catching up by wildcard: 20 clients, 100 stations", _stored),
        ("one client, 100 stations", partial(_stored, clients=1)),
        ("one client, 2,000 stations", partial(_stored, clients=1, stations=2000, each=50)),
    ):
        report.compare(name, "per_s", *both(workload), "≥ 1")
    report.compare("acknowledged writes from 20 feeders", "per_s", *both(_write), "≥ 0.25")
    *theirs, ours = report.medians(*filter(None, both(_live)))
    for name, key in (
        ("2,000 live stations to 20 clients", "per_s"),
        ("their delay, p50", "p50_ms"),
        ("p99", "p99_ms"),
    ):
        report.ratio(name, key, theirs[0] if theirs else None, ours)
