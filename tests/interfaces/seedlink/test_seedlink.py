import json
import re
import socket
from datetime import UTC, datetime, timedelta
from functools import partial

import jsonschema
import pytest

from tests.rig import ROOT, eventually, is_quiet
from tests.rig.daemon import STEPPED
from tests.rig.hmb import at, message
from tests.rig.seedlink import Network, record, samples_in, wave

SCHEMA = ROOT.parent / "shared/specs/seedlink-4-info.schema.json"
STATION = {3: "STATION WLF GE", 4: "STATION GE_WLF"}


def numbers(packets):
    return [each.seq for each in packets]


def test_stored_and_then_live_records_come_under_their_numbers_in_both_versions(network):
    network.send(*map(wave, range(20)), message("not a record", "WAVE_GE_WLF"))
    old, new = network.link(STATION[3], "DATA 0x12"), network.link(STATION[4], "DATA 18", version=4)
    for link in (old, new):
        assert link.say("END").take(2)[1][:2] == (19, record(19))
    network.send(wave(20))
    assert (old.packet(), new.packet()) == ((21, record(20), "", ""), (21, record(20), "GE_WLF", "2D"))
    assert (old.info("ID").get("organization"), new.info("ID")["organization"]) == ("busserver", "busserver")
    assert (old.say("BYE").rest(), new.say("bye").rest()) == (b"", b"")


def test_resuming_is_exact_across_a_restart_and_the_wrap_of_24_bits(network):
    first = 3 * 2**24 - 2
    network.send(*(wave(n, seq=first + n) for n in range(4)), wave(0, "GE.WLF..LHZ"))  # the last is late
    network.daemon.restart()
    assert numbers(network.fetch(STATION[3], "FETCH FFFFFF")) == [0xFFFFFF, 0, 1, 2]
    assert numbers(network.fetch(STATION[3], "FETCH 0x1000000 2026,1,1,0,0,15")) == [0, 1, 2]
    assert numbers(network.fetch(STATION[3], "TIME 2026,1,1,0,0,0 2026,1,1,0,0,5")) == [0xFFFFFE, 2]
    assert numbers(network.fetch(STATION[4], f"DATA {first + 3}", version=4)) == [first + 3, first + 4]
    assert network.fetch(STATION[4], f"DATA {first + 5}", version=4) == network.fetch(STATION[3], "FETCH") == []


def test_and_on_another_server_of_a_cluster(launch, services):
    (members := services("replica")).wipe()
    one, other = Network(launch, database=members.url), Network(launch, database=members.url)
    live = other.link("STATION * GE").say("END")
    live.info("ID")
    one.send(*map(wave, range(3)))
    assert (numbers(other.fetch(STATION[3], "FETCH 1")), numbers(live.take(3))) == ([1, 2], [0, 1, 2])


def test_windows_end_and_version_4_leaves_out_what_starts_at_the_end(network):
    network.send(*map(wave, range(6)))
    assert numbers(network.fetch(STATION[3], "TIME 2026,1,1,0,0,10 2026,1,1,0,0,30")) == [1, 2, 3]
    for start, expected in (("ALL", [1, 2]), ("2", [2])):
        link = network.link(STATION[4], f"DATA {start} {at(10)} 2026-01-01T00:00:30Z", version=4)
        assert numbers(link.say("END").until_end()) == expected
    whole = "TIME 2025,1,1,0,0,0 2026,2,1,0,0,0"  # no record starts after it, and one station does not exist
    assert len(network.fetch(STATION[3], whole, "STATION NONE GE", whole)) == 6


def test_a_window_of_just_now_waits_for_its_last_record(any_network):
    now = datetime.now(UTC).replace(tzinfo=None)
    index = int((now - datetime(2026, 1, 1)) / timedelta(seconds=10)) - 6
    any_network.send(wave(index))
    link = any_network.link(STATION[4], f"DATA ALL {at(10 * index)} {at(10 * index + 15)}", version=4).say("END")
    assert (link.packet().seq, "software" in link.info("ID")) == (0, True)
    any_network.send(wave(index + 1), wave(index + 2))
    assert numbers(link.until_end()) == [1]


@pytest.mark.parametrize("version", [3, 4])
def test_only_the_selected_streams_end_a_window(network, version):
    """A fast channel has passed the end, while the slow one's record is still being filled."""
    index = int((datetime.now(UTC) - datetime(2026, 1, 1, tzinfo=UTC)) / timedelta(seconds=10)) - 6
    network.send(wave(index, "GE.WLF..LHZ"), wave(index + 2))
    window = f"{at(10 * index)} {at(10 * index + 15)}"
    start = f"DATA ALL {window}" if version == 4 else "TIME " + re.sub("[-T:]", ",", window).replace("Z", "")
    link = network.link(STATION[version], "SELECT LHZ", start, version=version).say("END")
    assert link.packet().seq == 0
    network.send(wave(index + 3))
    link.info("ID")
    network.send(wave(index + 1, "GE.WLF..LHZ"), wave(index + 2, "GE.WLF..LHZ"))
    assert numbers(link.until_end()) == [3]
    assert numbers(network.link(STATION[version], "SELECT LHZ", start, version=version).say("END").until_end()) == [
        0,
        3,
    ]


def test_version_4_takes_a_time_that_is_not_padded(any_network):
    any_network.send(*map(wave, range(8)))
    assert numbers(any_network.fetch(STATION[4], "DATA ALL 2026-1-1T0:0:5Z 2026-1-1T0:0:20.5Z", version=4)) == [0, 1, 2]


STREAMS = ["GE.WLF..BHZ", "GE.WLF.00.BHZ", "GE.WLF.00.BHN", "GE.WLF.1.LHZ"]


def test_selectors(any_network):
    any_network.send(*(wave(0, name) for name in STREAMS), wave(0, "GE.WLF..LOG") | {"topic": "_LOG_L"})
    any_network.send(wave(0, "GE.WLF..HHZ", version=3))
    for version, selectors, expected in [
        (3, "BHZ", [0, 1]),
        (3, "--BHZ", [0]),
        (3, "??BHZ.D", [0, 1]),
        (3, "00BH?", [1, 2]),
        (3, "1LHZ", [3]),
        (3, "L", [4]),
        (3, "!D", [4]),
        (3, "BH* !00BHN", [0, 1]),
        (4, "_*Z", [0, 5]),
        (4, "*_B_H_Z.D", [0, 1]),
        (4, "*.3", [5]),
        (4, "!BHZ", [2, 3, 4, 5]),  # libslink sends these as they were typed for version 3
        (4, "*_B_H_? !00BH?.D", [0]),
        (4, "!--BHZ !??BHN !1LHZ !L", [1, 5]),
        (4, "!.D", [4]),
        (4, "*.2 !*.*L !00_*", [0, 3]),
    ]:
        start = "FETCH 0" if version == 3 else "DATA ALL"
        packets = any_network.fetch(STATION[version], f"SELECT {selectors}", start, version=version)
        assert numbers(packets) == expected, selectors
    assert len(any_network.fetch(STATION[3], "SELECT BHZ", "SELECT", "FETCH 0")) == 6
    converted = any_network.fetch(STATION[4], "SELECT 00_*:native *_B_H_Z:3", "DATA ALL", version=4)
    assert [(each.codes, each.raw[:2]) for each in converted] == [("3D", b"MS"), ("2D", b"00"), ("2D", b"00")]
    assert samples_in(converted[0].raw) == samples_in(record())


def test_batch_gets_no_replies_and_a_repeated_station_adds_up(any_network):
    any_network.send(*(wave(n, name) for n in range(3) for name in STREAMS))
    link = any_network.link("BATCH")
    link.say(STATION[3], "SELECT --BHZ.D", "TIME 2026,1,1,0,0,0 2026,1,1,0,0,5", "SELECT nonsense")
    link.say(STATION[3], "SELECT 00BHN.D", "TIME 2026,1,1,0,0,10 2026,1,1,0,0,15", "END")
    assert numbers(link.until_end()) == [0, 2, 4, 6]
    assert "'nonsense' is not a selector" in any_network.daemon.log


def test_uni_station_mode_gives_every_station(any_network):
    any_network.send(wave(0), wave(1))
    assert numbers(any_network.link("SELECT BHZ").say("FETCH 1", "END").until_end()) == [1]
    any_network.send(wave(0, "GE.APE..BHZ"))
    assert len(any_network.link().say("TIME 2026,1,1,0,0,0 2026,1,2,0,0,0").until_end()) == 3


def test_the_first_pattern_that_matches_counts_for_later_stations_too(network):
    network.send(wave(0), wave(0, "GE.APE..BHZ"))
    commands = ["STATION GE_WLF", "DATA ALL", "STATION GE_*", "SELECT *_L_H_Z", "STATION *", "STATION GE_NEW"]
    link = network.link(*commands, version=4).say("END")
    assert link.packet().station == "GE_WLF"
    network.send(wave(1, "GE.NEW..BHZ"), wave(1, "GE.NEW..LHZ"), message(1, "OTHER"))
    assert link.packet()[1:3] == (record(1, "GE.NEW..LHZ"), "GE_NEW")
    network.send(wave(1, "IU.ANMO..BHZ"))
    assert link.packet().station == "IU_ANMO"


def test_an_old_client_gets_long_and_version_3_records_in_512_bytes_and_loses_none_when_it_resumes(network):
    network.send(wave(0, length=4096, samples=300), wave(3, version=3), wave(4, length=65536, samples=16000))
    network.send(wave(0, "GE.WLF..BHZ") | {"data": b"MS\x03 damaged"}, wave(164))
    packets = network.fetch(STATION[3], "FETCH 0")
    assert samples_in(*(each.raw for each in packets)) == list(range(16500))
    assert (numbers(packets)[:5], numbers(packets)[-2:]) == ([0xFFFFFF, 0xFFFFFF, 0, 1, 1], [2, 4])
    resumed = network.fetch(STATION[3], f"FETCH {packets[4].seq + 1:X}")
    assert samples_in(*(each.raw for each in resumed)) == list(range(400, 16500))
    assert [each.codes for each in network.fetch(STATION[4], "DATA ALL", version=4)[:2]] == ["2D", "3D"]
    eventually(lambda: "GE_WLF: 1 messages could not be packed again" in network.daemon.log)


def described(network):
    config = {"networkCode": "GE", "stationCode": "WLF", "description": 'Wälfer <&"\x01>', "access": []}
    network.send(message(config, "STATION_CONFIG", type="STATION_CONFIG"), wave(0), wave(1))
    network.send(wave(0, "GE.WLF.00.HHZ", version=3), *(wave(0, f"XX.S{n}..BHZ") for n in range(20)))
    eventually(lambda: network.link().info("STATIONS")[0].get("description"))
    return network.link("USERAGENT tester/1", STATION[4], version=4).say("END")


def test_info_in_version_3(network):
    following, link = described(network), network.link()
    following.info("ID")
    assert link.ask("HELLO").startswith("SeedLink v4.0 (busserver/") and link.line() == "busserver"
    assert "multistation" in [each.get("name") for each in link.info("CAPABILITIES")]
    station, *others = link.info("streams")
    assert [station.get(name) for name in ("name", "description", "end_seq")] == ["WLF", 'Wälfer <&">', "000003"]
    times = {"begin_time": "2026/01/01 00:00:00.0000", "end_time": "2026/01/01 00:00:20.0000"}
    assert (station[1].attrib, len(others)) == ({"location": "", "seedname": "BHZ", "type": "D", **times}, 20)
    assert [each.get("current_seq") for each in link.info("CONNECTIONS").iter("connection")] == ["000003"]
    assert link.say("INFO GAPS").packet().raw[15:18] == b"ERR"
    assert link.ask("CAT") == 'GE WLF   W?lfer <&"?>'
    assert ("XX S0    " in [link.line() for _ in others], link.file.read(3)) == (True, b"END")


def test_info_in_version_4(network):
    link = described(network)
    (station,) = link.info("STREAMS GE_*")["station"]
    assert [(each["id"], each["format"], each["end_time"]) for each in station["stream"]] == [
        ("00_H_H_Z", "3", at(10)),
        ("_B_H_Z", "2", at(20)),
    ]
    assert (station["start_seq"], station["end_seq"], len(link.info("STATIONS XX_S?")["station"])) == (0, 3, 10)
    assert [len(each["stream"]) for each in link.info("STREAMS * *.3")["station"]] == [1]
    assert "tester/1" in [each["client_id"] for each in link.info("CONNECTIONS")["connections"]["client"]]
    assert link.info("GAPS")["error"]["code"] == "ARGUMENTS"
    assert json.loads(link.say("STATION GE_APE").packet().raw)["error"]["code"] == "UNEXPECTED"


@pytest.mark.skipif(not SCHEMA.exists(), reason="FDSN's schema is not beside the checkout")
def test_it_fits_fdsns_schema(any_network):
    link = described(any_network)
    for item in ("ID", "FORMATS", "CAPABILITIES", "STATIONS", "STREAMS", "CONNECTIONS", "NONSENSE"):
        jsonschema.validate(link.info(item), json.loads(SCHEMA.read_text()))


def test_a_bad_command_gets_an_error_and_the_connection_goes_on(any_network):
    any_network.send(wave(0), wave(0, "GE.APE..BHZ"))
    link = any_network.link(version=4)
    for command, expected in [
        ("SLPROTO 4.0", "ERROR UNEXPECTED"),
        ("DATA", "ERROR UNEXPECTED"),
        ("END", "ERROR UNEXPECTED"),
        ("BATCH", "ERROR UNSUPPORTED"),
        ("AUTH JWT x", "ERROR UNSUPPORTED"),
        ("STATION WLF GE", "ERROR ARGUMENTS"),
        ("STATION GE_*", "OK"),
        ("DATA -5", "ERROR ARGUMENTS"),
        ("SELECT", "ERROR ARGUMENTS"),
        ("SELECT !*:3", "ERROR ARGUMENTS"),
        ("SELECT *:é", "ERROR ARGUMENTS"),
        ("SELECT *:fast", "ERROR UNSUPPORTED"),
        (f"DATA ALL {at(5)} {at(5)}", "ERROR ARGUMENTS"),
        ("DATA ALL yesterday", "ERROR ARGUMENTS"),
        ("data\tall", "OK"),
    ]:
        assert link.ask(command).startswith(expected), command
    assert len(link.say("ENDFETCH").until_end()) == 2
    old = any_network.link()
    assert [old.ask(each) for each in ("AUTH USERPASS a b", "STATION", "TIME 2026,13,1,0,0,0")] == ["ERROR"] * 3
    assert b"not HTTP" in any_network.link().say("GET / HTTP/1.1").rest()


def test_an_endless_line_and_a_silent_client_are_closed_and_a_follower_is_not(launch):
    network = Network(partial(launch, program=STEPPED))
    follower, ended = network.link(STATION[3]).say("END"), network.link().say("FETCH")
    endless = network.link(version=4)
    endless.socket.sendall(b"x" * 300)
    assert endless.rest().startswith(b"ERROR LIMIT")
    silent = network.link()
    assert ended.socket.recv(3, socket.MSG_PEEK | socket.MSG_WAITALL) == b"END"
    network.daemon.advance(59)
    assert is_quiet(silent.socket)
    network.daemon.advance(2)
    assert (silent.rest(), ended.rest()) == (b"", b"END")
    network.send(wave(0))
    assert follower.packet().seq == 0


def test_a_stalled_client_holds_a_position(any_network):
    daemon, stalled = any_network.daemon, any_network.link(STATION[4], version=4, receive_buffer=4096).say("END")
    stalled.info("ID")
    large = wave(0, length=2**16, samples=16000)
    for first_seq in range(0, 600, 20):
        any_network.send(*[large | {"seq": first_seq + n} for n in range(20)])
    (reader,) = any_network.bus.get("status").json()["readers"]
    assert (reader["interface"], reader["queue"]["WAVE_GE_WLF"]["lag"] > 400) == ("seedlink", True)
    assert numbers(stalled.take(600)) == list(range(600))
    stalled.close()
    daemon.wait_for_readers(0, "seedlink")
    assert daemon.metric("busserver_subscriptions") == 1  # for STATION_CONFIG
