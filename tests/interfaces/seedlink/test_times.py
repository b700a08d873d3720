"""A station's times describe its data, whatever the order of its records and the clocks."""

from tests.rig.hmb import at, message
from tests.rig.seedlink import wave

WLF, LATER = "WAVE_GE_WLF", "2146-01-01T00:00:00.000000Z"


def test_a_record_from_the_future_does_not_stay_its_channels_end(network):
    times = {"starttime": LATER, "endtime": LATER}
    network.send(wave(0), wave(1) | times, wave(2), message(0, **times), message(1, starttime=at(0)))
    network.send(wave(3) | times)
    network.send(wave(4))
    (stream,) = network.link(version=4).info("STREAMS")["station"][0]["stream"]
    assert (stream["end_time"][:19], network.bus.info(WLF)["endtime"]) == (at(50)[:19], at(50))
    assert network.bus.info("Q")["topics"][""]["endtime"] == LATER  # it is no record, and may be a forecast


def test_a_back_filled_record_moves_a_stations_start_and_not_its_end(network):
    network.send(wave(10), wave(11, "GE.WLF..BHN"))
    network.send(wave(0))
    for query in ("info", "info?topics=false"):
        info = network.bus.get(query).json()["queue"][WLF]
        assert (info["starttime"], info["endtime"]) == (at(0), at(120))
