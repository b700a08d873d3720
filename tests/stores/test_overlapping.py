"""SQLite plans a commit for many queues while earlier ones are being written, which may then fail."""

import asyncio
import resource
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from itertools import count

import httpx
import pytest

from busserver.core.errors import HeadDiffers, Unavailable
from busserver.core.hub import Hub
from busserver.core.limits import Limits
from busserver.core.messages.message import server_draft
from busserver.core.names import ANNOUNCEMENT, QueueId
from busserver.core.reading.run import Run
from busserver.core.storage.store import Read
from busserver.stores import make_store
from tests.rig import eventually
from tests.rig.daemon import HURRIED
from tests.rig.hmb import message, payloads, seqs

STATIONS = [f"S{n}" for n in range(40)]
REFUSE_POISON = """CREATE TRIGGER poison BEFORE INSERT ON journal WHEN instr(NEW.entries, CAST('poison' AS BLOB))
    BEGIN SELECT RAISE(ABORT, 'refused'); END"""


@asynccontextmanager
async def opened(path):
    hub = Hub(make_store(f"sqlite://{path}", fsync=False), Limits())
    await hub.open()
    try:
        yield hub
    finally:
        await hub.close()


def publish(hub, data, queues=STATIONS, **options):
    drafts = [server_draft(name, "T", "t", data) for name in queues]
    return asyncio.ensure_future(hub.publisher.publish("demo", drafts, **options))


async def stored(hub, name):
    summary = hub.summaries("demo")[name]
    (page,) = await hub.store.read("demo", [Read(name, summary.floor, summary.head, 10**6)])
    return [(each.seq, each.document()["data"]) for each in Run(page.messages, 0, 0).messages]


async def behind_a_held_write(hub, path, first, *others, then):
    """The outcomes. The first cannot be written until the others are planned, and `then` has begun more."""
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(REFUSE_POISON)
        db.execute("BEGIN IMMEDIATE")
        calls = [publish(hub, data) for data in (first, *others)]
        async with asyncio.timeout(4):
            while len(hub.store._writer._pipeline.writes) < len(calls):
                await asyncio.sleep(0)
        calls += map(asyncio.ensure_future, then())
    outcomes = await asyncio.gather(*calls, return_exceptions=True)
    return [type(each) if isinstance(each, Exception) else each for each in outcomes]


@pytest.mark.parametrize("second", ["short", "long enough to be compacted at once " * 500], ids=["short", "long"])
def test_commits_behind_a_failed_one_fail_too_and_leave_no_hole(tmp_path, second):
    async def scenario():
        async with opened(path := tmp_path / "bus.db") as hub:

            def then():
                return publish(hub, "conditional", ["S0"], expect=3), publish(hub, "keyed", key=b"k")

            outcomes = await behind_a_held_write(hub, path, "poison", second, "third", then=then)
            assert outcomes == [Unavailable, Unavailable, Unavailable, HeadDiffers, 0]
            assert [await publish(hub, "keyed", key=b"k"), await publish(hub, "next")] == [0, 1]
        async with opened(path) as hub:
            assert await stored(hub, "S0") == await stored(hub, "S39") == [(0, "keyed"), (1, "next")]
            assert len(await stored(hub, ANNOUNCEMENT)) == len(STATIONS)

    asyncio.run(scenario())


def test_a_condition_and_a_compaction_see_the_commits_before_them(tmp_path):
    expected = list(enumerate(["first", "second", "x" * 20_000, "fourth", "conditional"]))

    async def scenario():
        async with opened(path := tmp_path / "bus.db") as hub:
            data = [each for _, each in expected[:4]]
            outcomes = await behind_a_held_write(
                hub, path, *data, then=lambda: [publish(hub, "conditional", ["S0"], expect=4)]
            )
            assert (outcomes, await stored(hub, "S0")) == ([0, 1, 2, 3, 4], expected)
        async with opened(path) as hub:
            assert (await stored(hub, "S0"), len(await stored(hub, ANNOUNCEMENT))) == (expected, len(STATIONS))

    asyncio.run(scenario())


@pytest.mark.parametrize(("first", "head"), [("fine", 3), ("poison", 1)])
def test_a_drop_takes_the_commits_before_it_if_they_are_stored(tmp_path, first, head):
    async def scenario():
        async with opened(path := tmp_path / "bus.db") as hub:
            await publish(hub, "old")
            await behind_a_held_write(hub, path, first, "second", then=lambda: [hub.drop(QueueId("demo", "S0"))])
            assert await publish(hub, "new") == head
        async with opened(path) as hub:
            assert (await stored(hub, "S0"), len(await stored(hub, "S1"))) == ([(head, "new")], head + 1)

    asyncio.run(scenario())


def test_kills_a_full_disk_and_retention_under_feeders_lose_and_double_nothing(launch):
    daemon = launch("--no-fsync", program=HURRIED, config='[[retention]]\nqueues = "*/S1*"\nmax_age = "1s"\n')
    bus, stop = daemon.bus(), threading.Event()
    acknowledged, refused = [], []

    def feed(feeder):
        for n in count():
            with suppress(httpx.TransportError):
                status = bus.open().send(*(message([feeder, n], name) for name in STATIONS)).status_code
                {204: acknowledged, 503: refused}.get(status, []).append((feeder, n))
            if stop.is_set():
                return

    def more_of(outcomes):
        goal = len(outcomes) + 40
        eventually(lambda: len(outcomes) > goal)

    with ThreadPoolExecutor(4) as pool:
        feeders = [pool.submit(feed, feeder) for feeder in range(4)]
        try:
            for _ in range(2):
                more_of(acknowledged)
                resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
                more_of(refused)
                resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
                more_of(acknowledged)
                daemon.restart()
            eventually(lambda: bus.info("S1")["startseq"] > 0)
            more_of(acknowledged)
        finally:
            stop.set()
        for feeder in feeders:
            feeder.result()
    messages = bus.read("S0")
    found = list(map(tuple, payloads(messages)))
    assert (seqs(messages), payloads(bus.read("S39"))) == (list(range(len(found))), payloads(messages))
    assert (set(acknowledged) - set(found), set(refused) & set(found), len(set(found))) == (set(), set(), len(found))
    assert (sorted(found, key=lambda each: each[0]), bus.info("S1")["endseq"]) == (sorted(found), len(found))
