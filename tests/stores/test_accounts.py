"""Counts, ranges of times, state and arrivals stay right through crashes, races and wrong clocks."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rig import eventually
from tests.rig.daemon import HURRIED
from tests.rig.hmb import at, message, payloads, seqs

DAY = 86400


def test_a_keyed_fill_that_is_repeated_after_a_crash_is_in_its_window_and_is_state(start):  # field fault 18
    daemon = start(program=HURRIED)
    bus = daemon.bus()
    bus.send(*(message(n, seq=n, topic="early", starttime=at(n)) for n in range(3000) if n != 1500))

    def fill():
        late = message("late", seq=1500, topic="late", starttime=at(-DAY))
        assert bus.open().send(late, headers={"Idempotency-Key": "k"}).status_code == 204

    for _ in range(2):
        fill()
        daemon.restart()
    assert (payloads(bus.read(endtime=at(-1))), bus.get("last/Q/late").json()["seq"]) == (["late"], 1500)
    assert bus.info()["count"] == 3000


@pytest.mark.parametrize("name", ["host.system.cpu", ".a..b.", "a.cmd", "ü" * 60])
def test_any_legal_name_makes_a_queue(bus, name):  # field fault 25
    bus.send(message(0), message(1, name, topic="t"))
    assert (payloads(bus.read()), payloads(bus.read(name)), list(bus.info(name)["topics"])) == ([0], [1], ["t"])


def test_filling_holes_while_state_is_read_keeps_the_counts_exact(start):  # field fault 33
    bus, done = start(program=HURRIED).bus(), threading.Event()
    bus.send(message(0, seq=0, topic="t"), message(200, seq=200, topic="t"))

    def poll():
        while not done.is_set():
            assert bus.get("last/Q/t").json()["seq"] == 200

    with ThreadPoolExecutor(6) as pool:
        polls = [pool.submit(poll) for _ in range(2)]
        try:
            list(pool.map(lambda n: bus.send(message(n, seq=n, topic="t"), form="bson"), range(1, 200)))
        finally:
            done.set()
        assert [each.result() for each in polls] == [None, None]
    fills = bus.get("sub/Q?seq=0&endseq=199", headers={"Accept": "application/bson"}).content
    assert (bus.info()["count"], 50 < bus.info()["size"] - len(fills) < 150) == (201, True)


def test_a_topics_range_covers_a_late_record(start):  # field fault 34
    daemon = start()
    bus = daemon.bus()
    bus.send(message(topic="t", starttime=at(DAY), endtime=at(2 * DAY)))
    bus.send(message(topic="t", starttime=at(0), endtime=at(10)))
    for _ in range(2):
        assert bus.info()["topics"] == {"t": {"starttime": at(0), "endtime": at(2 * DAY)}}
        daemon.restart()


def set_clock(daemon, seconds):
    (daemon.folder / "clock.new").write_text(str(seconds))
    (daemon.folder / "clock.new").rename(daemon.folder / "clock")


@pytest.mark.parametrize("step", [50, DAY])
def test_a_live_reader_with_since_misses_nothing_when_the_clock_steps_back(start, step):  # field fault 35
    daemon = start(program=HURRIED)
    bus = daemon.bus()
    bus.pub("Q", "before")
    with bus.stream("sub/Q?since=10s") as response:
        lines = response.iter_lines()
        assert json.loads(next(lines))["data"] == "before"
        set_clock(daemon, -step)
        bus.pub("Q", "after")
        assert json.loads(next(lines))["data"] == "after"


def test_an_arrival_in_the_future_does_not_stop_max_age(start):  # field fault 35
    daemon = start("--max-age", "1h", program=HURRIED)
    bus = daemon.bus()
    set_clock(daemon, 365 * DAY)
    bus.pub("Q", "from a wrong clock")
    set_clock(daemon, 0)
    bus.pub("Q", "old")
    set_clock(daemon, 3000)
    bus.pub("Q", "recent")
    set_clock(daemon, 4000)
    eventually(lambda: seqs(bus.read()) == [2])


def test_an_arrival_in_the_future_does_not_stop_max_idle(start):
    daemon = start("--max-idle", "2s", program=HURRIED)
    bus = daemon.bus()
    set_clock(daemon, 365 * DAY)
    bus.pub("Q", "from a wrong clock")
    set_clock(daemon, 0)
    eventually(lambda: bus.info() is None)
