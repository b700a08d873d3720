"""Feeding a server whose time stands still, and asking for its verdicts."""

from datetime import UTC, datetime

from .hmb import message


def stamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def packet(bus, topic="_BHZ_D", station="WLF", old=0, lasts=10):
    """A station's message whose data ended `old` seconds ago. Health looks only at its names and times."""
    end = bus.daemon.time_of_day - old
    return message(0, f"WAVE_GE_{station}", type="MSEED", topic=topic, starttime=stamp(end - lasts), endtime=stamp(end))


def feed(bus, rounds, pace, *paths):
    """It ends just after an arrival."""
    for _ in range(rounds):
        bus.daemon.advance(pace)
        for path in paths or ["Q"]:
            bus.pub(path, 0)


def health(bus, queue="Q"):
    response = bus.get("health", params={"queue": queue})
    assert response.status_code == 200, response.text
    return response.json()["queue"][queue]


def verdicts(bus):
    return {name: each["verdict"] for name, each in bus.get("health").json()["queue"].items()}


def alerts(bus):
    return bus.read("alerts") if bus.info("alerts") else []
