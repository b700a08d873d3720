import subprocess
import sys

from busserver.site.credentials import hash_password
from tests.rig import eventually
from tests.rig.hmb import message
from tests.rig.seedlink import Network, frame, record, wave
from tests.rig.users import bearer, user

OPEN_TO_ALL = '[anonymous]\nread = ["wave/WAVE_GE_*"]\n' + user("root", admin=True)
USERS = OPEN_TO_ALL + user("lan", read=["wave/*"], addresses=["127.1.0.0/16"])
USERS += user("feeder", write=["wave/WAVE_GE_*"], addresses=["127.1.1.1"])
USERS += user("ann", read=["wave/*"], write=["wave/*"]) + f'password = "{hash_password("sécret")}"\n'


def guarded(launch, *flags):
    network = Network(launch, *flags, config=USERS)
    network.bus.options = bearer("root")
    network.send(wave(0), wave(0, "XX.HIDE..BHZ"))
    return network


def stations(link):
    listed = [each["id"] for each in link.info("STATIONS")["station"]]
    link.say("STATION XX_HIDE", "DATA ALL", "STATION *", "DATA ALL", "ENDFETCH")
    assert [link.line() for _ in range(4)] == ["OK"] * 4
    assert sorted(each.station for each in link.until_end()) == listed
    return listed


def test_a_station_that_the_caller_may_not_read_does_not_exist(launch):
    network = guarded(launch)
    wrong = network.link(version=4)
    assert (wrong.ask("AUTH USERPASS ann wrong").startswith("ERROR AUTH "), stations(wrong)) == (True, ["GE_WLF"])
    for link in (network.link("AUTH USERPASS ann sécret", version=4), network.link(version=4, source="127.1.2.3")):
        assert stations(link) == ["GE_WLF", "XX_HIDE"]
    assert stations(network.link(version=4, source="127.1.1.1")) == ["GE_WLF"]  # the smaller network counts
    assert network.link(version=4).info("CONNECTIONS")["connections"]["client_count"] == 1
    assert network.daemon.http.get("/wave/sub/WAVE_XX_HIDE").status_code == 401


def test_a_feeder_needs_a_grant_for_each_station(launch):
    network = guarded(launch)
    anonymous, by_address = network.feeder(), network.feeder(source="127.1.1.1")
    assert "WRITE" not in anonymous.say(frame("ID x")).answer()
    assert "credentials are needed" in anonymous.write(record(1))
    assert "may not write" in by_address.write(record(1, "XX.HIDE..BHZ"))
    assert by_address.write(record(1)) == 1
    assert "is wrong" in anonymous.say(frame("AUTH USERPASS 5", b"ann\rx")).answer()
    assert anonymous.say(frame("AUTH USERPASS 11", "ann\rsécret".encode())).answer() == 0
    assert anonymous.write(record(1, "XX.HIDE..BHZ")) == 1


def test_a_reload_ends_what_it_takes_away(launch):
    network = guarded(launch)
    lan, public = network.link("STATION HIDE XX", source="127.1.2.3"), network.link("STATION WLF GE")
    feeder = network.feeder(source="127.1.1.1")
    assert [each.say("END").info("ID").tag for each in (lan, public)] == ["seedlink"] * 2
    assert feeder.write(record(1)) == public.packet().seq == 1
    network.daemon.reload(OPEN_TO_ALL)
    network.send(wave(2))
    assert (lan.rest(), feeder.rest(), public.packet().seq) == (b"", b"", 2)


def test_the_access_lists_of_station_config_are_honoured_from_the_start(network):
    def restrict(access):
        config = {"networkCode": "GE", "stationCode": "WLF", "description": "", "access": access}
        network.send(message(config, "STATION_CONFIG", type="STATION_CONFIG"))

    def seen_from(*addresses):
        return [bool(stations(network.link(version=4, source=each))) for each in addresses]

    network.send(wave(0))
    following = network.link("STATION WLF GE").say("END")
    following.info("ID")
    restrict(["127.2.0.0/16", bytes([127, 3, 0, 0, 24]), bytes([127, 4, 0, 1]), "nonsense"])
    assert following.rest() == b""
    network.daemon.restart()
    assert seen_from("127.0.0.1", "127.2.0.9", "127.3.0.9", "127.4.0.1", "127.4.0.2") == [
        False,
        True,
        True,
        True,
        False,
    ]
    restrict([])
    eventually(lambda: seen_from("127.0.0.1") == [True])


def test_the_limits_on_connections_and_subscriptions_cover_them(launch):
    network = Network(launch, "--max-connections", 2, "--max-subscriptions", 20)
    first, second = network.link(version=4), network.feeder()
    second.say(frame("ID x")).answer()
    assert b"max_connections" in network.link().rest() and b"max_connections" in network.feeder().rest()
    answers = [first.ask(f"STATION GE_S{n}") for n in range(50)]
    assert (answers[39], "max_subscriptions" in answers[40]) == ("OK", True)


def test_without_the_extra_the_start_says_how_to_install_it(tmp_path):
    program = "import sys; sys.modules['pymseed'] = None; from busserver.cli import main; main()"
    command = [sys.executable, "-c", program, "serve", "-P", "0", "--seedlink", "wave", "--seedlink-port", "0"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "pip install numpy pymseed" in result.stderr and "pipx inject busserver numpy" in result.stderr
