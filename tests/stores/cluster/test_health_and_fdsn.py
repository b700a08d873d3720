"""What a server derives from messages is the same on one that did not store them."""

from concurrent.futures import ThreadPoolExecutor

from tests.rig import eventually
from tests.rig.daemon import STEPPED
from tests.rig.fdsn import Centre, joined
from tests.rig.health import alerts, health, packet
from tests.rig.hmb import at
from tests.rig.seedlink import wave


def test_three_servers_publish_each_alert_once_and_go_on_without_one(replica_set, launch):
    flags = ("--alerts", "wave/alerts", "--alerts-interval", 10)
    buses = [launch(*flags, database=replica_set.url, program=STEPPED).bus("wave") for _ in range(3)]
    latest = max(bus.daemon.time_of_day for bus in buses)
    for bus in buses:
        bus.daemon.advance(latest - bus.daemon.time_of_day)

    def advance(seconds):
        with ThreadPoolExecutor() as threads:  # so that they decide at the same moment
            list(threads.map(lambda bus: bus.daemon.advance(seconds), buses))

    def send(bus, old):
        """A record lasts an hour, so the station is not late however long an alert takes."""
        bus.send(*(packet(bus, topic, old=old, lasts=3600) for topic in ("_BHN_D", "_BHZ_D")))

    expected = []
    for turn in range(4):
        advance(4000)
        send(buses[turn % len(buses)], old := 0 if turn % 2 else 3000)
        expected.append("delayed" if old else "ok")
        eventually(lambda: advance(10) or len(alerts(buses[0])) >= len(expected))
        for _ in range(5):
            advance(10)
            eventually(lambda: all(health(bus, "WAVE_GE_WLF") == health(buses[0], "WAVE_GE_WLF") for bus in buses))
        assert [each["changes"][0]["verdict"] for each in alerts(buses[-1])] == expected
        if turn == 1:
            buses.pop().daemon.kill()


def test_either_server_has_all_records_and_spans_at_once(replica_set, launch):
    one, other = (Centre(lambda *flags: launch(*flags, database=replica_set.url)) for _ in range(2))
    one.send(wave(0, seq=0), wave(1, seq=1), wave(3, seq=3))
    assert other.spans() == [(at(0), at(19.9)), (at(30), at(39.9))]
    other.send(wave(4, seq=4))
    one.send(wave(2, seq=2))
    for each in (one, other):
        assert (each.spans(), each.select().content) == ([(at(0), at(49.9))], joined(map(wave, range(5))))
