"""Relays in the server, and the check for repeated records."""

import sys
import time
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import bson

from busserver.core.tasks import slices
from tests.relay import relay_table, relays
from tests.rig import eventually, free_port
from tests.rig.daemon import Daemon
from tests.rig.mongod import Mongod
from tests.rig.seedlink import Network, wave

from . import servers
from .report import shown, verdict

STATIONS, BATCH, IDLE_RELAYS = 2000, 100, 100
CHECKING = [sys.executable, "-P", Path(__file__).with_name("checking.py")]


@cache
def _requests(first, rounds):
    """Each has a record for each of 100 stations, whose three channels take turns."""
    channels = ("BHZ", "BHN", "BHE")
    records = [bson.encode(wave(n // 3, f"XX.S0000..{channels[n % 3]}")) for n in range(first, first + rounds)]
    documents = (each.replace(b"S0000", b"S%04d" % station) for each in records for station in range(STATIONS))
    return [b"".join(some) for some in slices(documents, BATCH)]


def _send(bus, requests):
    sid = bus.open(form="bson").sid
    for body in requests:
        assert bus.post(f"send/{sid}", body, headers={"Content-Type": "application/bson"}).status_code == 204


def _cpu_seconds(daemon):
    tasks = Path(f"/proc/{daemon.process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


@contextmanager
def _network():
    with servers.scratch() as folder:
        network = Network(lambda *flags: Daemon(folder, "sqlite://bus.db", "--no-fsync", *flags))
        with closing(network.daemon):
            yield network


@contextmanager
def _relaying(tables):
    """A server with fsync, from the moment that it is given the relays."""
    with servers.scratch() as folder, closing(Daemon(folder, "sqlite://bus.db", config="")) as daemon:
        daemon.reload(tables)
        yield daemon


def _backlog(url, total):
    with _relaying(relay_table(url, "wave")) as daemon:
        began = time.monotonic()
        eventually(lambda: relays(daemon)[0]["copied"] == total, patience=300, pause=0.1)
        return {"per_s": total / (time.monotonic() - began)}


def _cost_of_the_check(database, turns):
    """One server has a bus with the check and one without. They take short turns, so that both see the same machine."""
    with servers.scratch() as folder, closing(Daemon(folder, database, "--no-fsync", program=CHECKING)) as daemon:
        seconds = dict.fromkeys([daemon.bus("plain"), daemon.bus("wave")], 0)
        for turn in range(turns + 1):
            for bus in list(seconds)[:: 1 if turn % 2 else -1]:
                before = _cpu_seconds(daemon)
                _send(bus, _requests(3 * turn, 3))
                seconds[bus] += (_cpu_seconds(daemon) - before) * (turn > 0)
        for bus in seconds:
            _send(bus, _requests(0, 3)[:1])
        assert daemon.metric("busserver_repeated_records_total") == BATCH
    plain, checked = (each * 1e6 / (3 * turns * STATIONS) for each in seconds.values())
    return {"plain": plain, "checked": checked}


def _idle(tables, state, seconds=60):
    with _relaying("".join(tables)) as daemon:
        eventually(lambda: {each["state"] for each in relays(daemon)} == {state})
        time.sleep(30)  # until those that fail have backed off
        before = _cpu_seconds(daemon)
        time.sleep(seconds)
        return 100 * (_cpu_seconds(daemon) - before) / seconds


def backlog(report):
    report.table("A relay in the server, with a backlog of 2,000 stations", "From", "Records", "Target")
    with _network() as upstream:
        _send(upstream.bus, requests := _requests(0, 60))
        for name, url in (("SeedLink", upstream.url), ("HMB", upstream.bus.url)):
            (rate,) = report.medians(lambda url=url: _backlog(url, len(requests) * BATCH))
            report.row(name, shown(rate, "per_s"), verdict(rate["per_s"], "≥ 10000"))


def repeats(report):
    def on_mongodb():
        with servers.scratch() as folder, closing(Mongod(folder)) as mongod:
            return _cost_of_the_check(mongod.url, 15)

    report.table("CPU for a live record", "Store", "Without the check for repeats", "With it", "Ratio", "Target")
    for name, measure in (("SQLite", lambda: _cost_of_the_check("sqlite://bus.db", 60)), ("MongoDB", on_mongodb)):
        (cost,) = report.medians(measure)
        report.ratio(name, "us", {"us": cost["plain"]}, {"us": cost["checked"]}, "≤ 1.05")


def idle(report):
    report.table("A hundred relays that wait", "For", "Of a core, the whole server", "Target")
    with _network() as upstream:
        upstream.send(wave(0))
        for name, url, state in (
            ("records from SeedLink", upstream.url, "following"),
            ("messages from HMB", upstream.bus.url, "following"),
            ("an HMB server that is down", f"127.0.0.1:{free_port()}/wave", "waiting"),
        ):
            percent = _idle([relay_table(url, f"bus{n}") for n in range(IDLE_RELAYS)], state)
            report.row(name, f"{percent:.1f}%", verdict(percent, "≤ 2"))
