"""A replay by arrival ends where its time has passed, and not before."""

import json
import time

from tests.rig.daemon import HURRIED, STEPPED
from tests.rig.hmb import message, payloads


def until(bus, moment):
    lines = bus.get("sub/Q", params={"until": moment, "keep": False}).text.splitlines()
    return payloads(map(json.loads, lines))


def bytes_read(daemon):
    with open(f"/proc/{daemon.process.pid}/io") as counters:
        return int(counters.readline().split()[1])


def test_it_does_not_read_on_to_the_head(launch):
    daemon = launch(program=STEPPED)
    bus, moment = daemon.bus(), time.time() + 60
    bus.pub("Q", "wanted")
    daemon.advance(600)
    for _ in range(20):
        bus.send(*[message("x" * 10_000)] * 100)
    before = bytes_read(daemon)
    assert until(bus, moment) == ["wanted"]
    assert bytes_read(daemon) - before < 4 * 2**20


def test_it_finds_what_was_stored_after_a_clock_that_was_ahead(launch, tmp_path, database):
    daemon = launch(program=HURRIED, database=database)
    bus = daemon.bus()
    for data, seconds in (("first", -7200), ("by a wrong clock", -60), ("after it", -7000), ("later", 0)):
        (tmp_path / "clock").write_text(str(seconds))
        bus.send(message(data), *[message("x" * 10_000, topic="padding")] * 100)
    assert [each for each in until(bus, time.time() - 3600) if len(each) < 99] == ["first", "after it"]
