import asyncio
import itertools

import pytest
from msgspec.structs import replace

from busserver.cli.settings import load
from busserver.core.buses import OwnBus
from busserver.core.errors import CannotStart, Unavailable
from busserver.core.hub import Hub
from busserver.core.messages.message import server_draft
from busserver.core.names import QueueId
from busserver.interfaces.health.alerts import Alerts
from busserver.interfaces.health.monitor import Monitor
from busserver.site.settings import Settings
from busserver.site.site import Site
from busserver.stores import make_store
from tests.cli import output
from tests.rig.daemon import STEPPED
from tests.rig.health import alerts, packet, stamp, verdicts

FLAGS = ("--alerts", "wave/alerts", "--alerts-interval", 60)


def changes(alert):
    return {each["queue"].removeprefix("WAVE_GE_"): (each["was"], each["verdict"]) for each in alert["changes"]}


def live(bus, seconds, *packets):
    """These come every ten seconds, each as the arguments of `packet`."""
    for _ in range(seconds // 10):
        bus.daemon.advance(10)
        if packets:
            bus.send(*(packet(bus, *each) for each in packets))
        verdicts(bus)


def live_until(bus, count, *packets):
    """Returns the latest alert."""
    bus.daemon.advance_until(lambda: live(bus, 10, *packets) or len(alerts(bus)) >= count)
    found = alerts(bus)
    assert len(found) == count
    return found[-1]


def test_each_change_is_published_once_across_restarts(start):
    bus = start(*FLAGS, program=STEPPED).bus("wave")
    north, vertical = ("_BHN_D",), ("_BHZ_D",)
    live(bus, 100, north, vertical)
    live(bus, 60, north)  # late for a moment
    live(bus, 100, north, vertical)
    assert alerts(bus) == []
    bus.daemon.advance(1000)
    bus.send(packet(bus, *north))
    alert = live_until(bus, 1, north)
    assert (alert["topic"], changes(alert), alert["changes"][0]["topics"]) == (
        "fault",
        {"WLF": ("ok", "silent")},
        ["_BHZ_D"],
    )
    bus.daemon.restart()
    live(bus, 200, north)
    alert = live_until(bus, 2, north, vertical)
    assert (alert["topic"], changes(alert)) == ("recovery", {"WLF": ("silent", "ok")})
    bus.daemon.restart()
    live(bus, 200, north, vertical)
    assert len(alerts(bus)) == 2


def test_a_whole_networks_failure_is_one_mail_and_its_return_another(launch):
    bus = launch(*FLAGS, "--alerts-for", "WAVE_*", "--alerts-for", "!*_TEST", program=STEPPED).bus("wave")
    stations = [f"S{n:04}" for n in range(2000)]
    network = [("_BHZ_D", name) for name in [*stations, "TEST"]]
    bus.send(*(packet(bus, *each) for each in network), *(packet(bus, "_VHZ_D", name, lasts=900) for name in stations))
    bus.daemon.advance(200)
    assert changes(live_until(bus, 1)) == dict.fromkeys(stations, ("ok", "silent"))
    bus.daemon.advance(86_400)  # now the slow channels are overdue too
    live(bus, 100)
    bus.send(*(packet(bus, "_VHZ_D", name, lasts=900) for name in stations))
    assert changes(live_until(bus, 2, *network)) == dict.fromkeys(stations, ("silent", "ok"))
    mails = output("work", bus.url, "alerts", "mail", "--no-keep", "--", "cat").decode().splitlines()
    assert (len(mails), mails[0], mails[52:54]) == (
        2 * 53,
        "Queues of the bus wave: 2000 silent",
        ["and 1950 more", "Queues of the bus wave: 2000 ok"],
    )
    assert mails[2].startswith("silent, was ok: WAVE_GE_S0000: _BHZ_D: nothing has arrived for ")


def test_stations_that_fail_one_after_another_are_told_together(launch):
    bus = launch(*FLAGS, program=STEPPED).bus("wave")
    first, others = ("_BHZ_D", "FIRST"), [("_BHZ_D", f"S{n}") for n in range(10)]
    live(bus, 100, first, *others)
    live(bus, 20, *others)
    assert len(changes(live_until(bus, 1))) == 11


def test_a_second_dead_channel_and_a_dropped_queue_are_news(launch):
    bus = launch(*FLAGS, program=STEPPED).bus("wave")
    east, north, vertical = ((f"_BH{code}_D",) for code in "ENZ")
    live(bus, 10, east, north, vertical)
    bus.daemon.advance(1000)
    bus.send(packet(bus, *east), packet(bus, *north))
    live_until(bus, 1, east, north)
    assert live_until(bus, 2, east)["changes"][0]["topics"] == ["_BHZ_D", "_BHN_D"]
    bus.request("DELETE", "queues/WAVE_GE_WLF")
    assert changes(live_until(bus, 3)) == {"WLF": ("silent", "unknown")}


def test_an_alert_that_was_decided_and_could_not_be_published_comes_once_after_a_restart(start):
    first = start(*FLAGS, "--max-queues", 1, program=STEPPED)
    bus = first.bus("wave")
    bus.send(packet(bus))
    first.advance(1000)
    first.advance_until(lambda: live(bus, 10) or "cannot publish alerts in wave/alerts: " in first.log)
    first.kill()
    first.flags[first.flags.index("--max-queues") + 1] = "2"
    first.start()
    assert changes(live_until(bus, 1)) == {"WLF": ("ok", "silent")}
    first.restart()
    live(bus, 200)
    assert len(alerts(bus)) == 1


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("alerts", "as bus/queue"),
        ("*/alerts", "as bus/queue"),
        ("a/b,a/c", "named twice"),
        ("a/system.x", "may not start"),
    ],
)
def test_a_mistake_in_the_setting_is_named(given, cause):
    with pytest.raises(CannotStart, match=f"alerts: .*{cause}"):
        load(None, {"alerts": given}, {})


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("step", range(3))
def test_an_alert_comes_once_whichever_of_its_appends_a_server_dies_at(step, is_stored, monkeypatch):
    """No signal can be aimed that well, so two servers' parts are run here, on one store."""
    appends, publish = itertools.count(), OwnBus.publish

    async def publish_or_die(bus, drafts, **options):
        is_last = next(appends) == step
        seq = await publish(bus, drafts, **options) if is_stored or not is_last else None
        if is_last:
            raise Unavailable("it has died")
        return seq

    async def run():
        settings = Settings(alerts_interval=0)
        site = Site(settings, hub := Hub(make_store("memory://"), settings))
        site.buses.observe((monitor := Monitor(site.buses, site.clock)).observe)
        await hub.open()
        bus, old = site.buses.own("wave"), {"start_time": stamp(0), "end_time": stamp(10)}
        await bus.publish([replace(server_draft("WAVE_GE_WLF", "MSEED", "_BHZ_D"), **old)])
        monkeypatch.setattr(OwnBus, "publish", publish_or_die)
        dying, other = (Alerts(site, monitor, QueueId("wave", "alerts")) for _ in range(2))
        with pytest.raises(Unavailable):
            await dying.do_round()
        for _ in range(2):
            await asyncio.gather(other.do_round(), dying.do_round())
        await hub.close()
        return bus.queue("alerts").head

    assert asyncio.run(run()) == 1
