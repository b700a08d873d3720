from functools import partial

from tests.rig.daemon import STEPPED
from tests.rig.hmb import payloads
from tests.rig.seedlink import Network, frame, wave
from tests.rig.users import bearer, user

USERS = user("root", admin=True) + user("lan", read=["wave/*"], addresses=["127.0.0.1"])


def test_each_interval_and_a_stop_say_who_took_how_much_of_which_station(start):
    network = Network(partial(start, program=STEPPED), "--usage-log", "office/usage", config=USERS)
    daemon, office = network.daemon, network.daemon.bus("office")
    network.bus.options = office.options = bearer("root")
    network.send(wave(0), wave(1), wave(0, "GE.APE..BHZ"))
    network.fetch("USERAGENT odd\x1b/1", "STATION *", "DATA ALL", version=4)
    for _ in range(2):
        network.fetch("STATION WLF GE", "FETCH 1")
    daemon.advance(600)
    daemon.advance_until(lambda: office.get("info").json()["queue"].get("usage"))
    reader = network.feeder()
    reader.ask("POSITION SET EARLIEST")
    reader.ask("MATCH", b"APE")
    reader.say(frame("STREAM")).answer()
    daemon.close()
    daemon.start()
    first, second, third = entries = payloads(office.read("usage"))
    assert [(each["protocol"], each["agent"]) for each in entries] == [
        ("seedlink", "odd\x1b/1"),
        ("seedlink", ""),
        ("datalink", ""),
    ]
    assert (first["stations"], first["bytes"]) == ({"GE_APE": 535, "GE_WLF": 1070}, 1605)
    assert (second["user"], second["address"], second["stations"]) == ("lan", "127.0.0.1", {"GE_WLF": 1040})
    assert (list(third["stations"]), first["from"] < first["until"] == third["from"]) == (["GE_APE"], True)
