from functools import partial
from itertools import islice

import pytest
from datalink_client import DataLink

from busserver.core.times import to_ms
from tests.backup import back_up
from tests.rig.daemon import STEPPED
from tests.rig.hmb import at, message
from tests.rig.seedlink import Network, frame, record, wave, write
from tests.rig.users import bearer, user

NAMES = ["GE.WLF..BHZ", "GE.APE.00.LHZ"]


def feed(network, indexes):
    for index in indexes:
        network.daemon.advance(0.01)
        network.send(wave(index, NAMES[index % 2]))


def records(indexes):
    return [record(index, NAMES[index % 2]) for index in indexes]


def streamed(link, count):
    """Exactly so many."""
    link.say(frame("STREAM"))
    packets = [link.answer() for _ in range(count)]
    assert link.ask("ENDSTREAM") == "ENDSTREAM"
    return packets


def raw(packets):
    return [each.raw for each in packets]


@pytest.fixture
def network(start):
    network = Network(partial(start, program=STEPPED))
    feed(network, range(6))
    return network


def test_a_packet_has_its_stream_and_times_and_can_be_read_by_its_id(network):
    network.send(message("no record", "WAVE_GE_WLF"), wave(6, version=3))
    link = network.feeder()
    earliest = link.ask("POSITION SET EARLIEST")
    packets = streamed(link, 7)
    assert raw(packets) == [*records(range(6)), record(6, version=3)]
    assert [each.stream for each in packets[-2:]] == ["FDSN:GE_APE_00_L_H_Z/MSEED", "FDSN:GE_WLF__B_H_Z/MSEED3"]
    assert (packets[0].id, packets[1].start, packets[1].end) == (earliest, 1000 * to_ms(at(10)), 1000 * to_ms(at(20)))
    assert [link.ask(f"READ {each.id}") for each in packets] == packets
    assert "there is no packet" in link.ask(f"READ {packets[-1].id - 1}")


def test_it_resumes_after_a_packet_across_a_kill_and_a_restore(network, go_back):
    file = back_up(network.daemon)
    feed(network, [6])
    link = network.feeder()
    link.ask("POSITION SET EARLIEST")
    packets = streamed(link, 7)
    go_back(network.daemon, file, "--skip", 10**9)
    feed(network, [7])
    link = network.feeder()
    for position in (f"{packets[3].id} {packets[3].arrival}", packets[3].id):
        assert link.ask(f"POSITION SET {position}") == packets[3].id
        assert raw(streamed(link, 3)) == records([4, 5, 7])
    assert "there is no packet" in link.ask(f"POSITION SET {packets[6].id}")
    link.ask(f"POSITION SET {packets[6].id} {packets[6].arrival}")
    assert raw(streamed(link, 7)) == records([*range(6), 7])


def test_it_misses_nothing_that_arrived_while_the_clock_was_set_back(network):
    link = network.feeder()
    link.ask("POSITION SET EARLIEST")
    last = streamed(link, 6)[-1]
    network.daemon.advance(-660)
    feed(network, [6])
    network.daemon.advance(700)
    feed(network, [7])
    link = network.feeder()
    link.ask(f"POSITION SET {last.id} {last.arrival}")
    link.say(frame("STREAM"))
    assert record(6, NAMES[0]) in iter(lambda: link.answer().raw, record(7, NAMES[1]))


def test_it_begins_after_a_time_or_the_latest_packet_and_goes_on_after_endstream(network):
    link = network.feeder()
    first = link.ask(f"POSITION AFTER {1000 * to_ms(at(35))}")
    packets = streamed(link, 3)
    assert (packets[0].id, raw(packets), link.ask("POSITION SET LATEST")) == (first, records([3, 4, 5]), packets[2].id)
    for index in (6, 7):
        feed(network, [index])
        assert raw(streamed(link, 1)) == records([index])
    assert "no packet ends after" in link.ask(f"POSITION AFTER {1000 * to_ms(at(999))}")


def test_patterns_choose_streams_by_either_form_of_their_names(network):
    link = network.feeder()
    for match, reject, counts, expected in [
        (b"^FDSN:GE_WLF_", b"", [1, 0], [0, 2, 4]),
        (b"^GE_APE_00_LHZ/MSEED$", b"", [1, 0], [1, 3, 5]),
        (b"", b"B_H_Z", [2, 1], [1, 3, 5]),
    ]:
        link.ask("POSITION SET EARLIEST")
        assert [link.ask("MATCH", match), link.ask("REJECT", reject)] == counts
        assert raw(streamed(link, 3)) == records(expected)


def test_info(network):
    link, other = network.feeder(), network.link("USERAGENT other/1")
    link.ask("ID tester:<&>")
    assert link.ask("INFO STATUS").find("Status").get("TotalStreams") == "2"
    for listed in (link.ask("INFO STREAMS WLF"), link.ask("INFO STREAMS", b"WLF")):
        (stream,) = listed.iter("Stream")
        assert (stream.get("Name"), stream.get("LatestPacketDataStartTime")) == ("FDSN:GE_WLF__B_H_Z/MSEED", at(40))
    assert link.ask(f"READ {stream.get('LatestPacketID')}").raw == record(4)
    clients = {each.get("ClientID"): each.get("Type") for each in link.ask("INFO CONNECTIONS").iter("Connection")}
    assert clients == {"tester:<&>": "DataLink", "other/1": "SeedLink"}
    assert len(list(link.ask("INFO CONNECTIONS other").iter("Connection"))) == 1
    other.close()


def test_bad_commands_get_errors_and_a_write_within_a_stream_ends_the_connection(any_network):
    link = any_network.feeder()
    for command, pattern, cause in [
        ("MATCH", b"(", "not a regular expression"),
        ("REJECT", b"(a{0,1000})" * 50, "too complex"),
        ("MATCH", b"a" * 20_000, "16 KB"),
        ("POSITION SET soon", None, "not a whole number"),
        ("POSITION AFTER " + "9" * 20, None, "not a time"),
        ("READ -1", None, "no packet"),
        ("READ", None, "arguments"),
        ("INFO GAPS", None, "not one of"),
    ]:
        assert cause in link.ask(command, pattern), command
    assert link.ask("POSITION SET EARLIEST") == 0
    assert "PACKETSIZE" in link.say(frame("STREAM")).ask("ID keep-alive")
    assert b"only ID, ENDSTREAM and BYE" in link.say(write(record(), "N")).rest()


def test_a_station_that_the_caller_may_not_read_does_not_exist(launch):
    root = user("root", admin=True, addresses=["127.1.1.1"])
    network = Network(partial(launch, program=STEPPED), config='[anonymous]\nread = ["wave/WAVE_GE_WLF"]\n' + root)
    network.bus.options = bearer("root")
    feed(network, range(4))
    link, hidden = network.feeder(), network.feeder(source="127.1.1.1").ask("POSITION SET LATEST")
    assert "there is no packet" in link.ask(f"READ {hidden}")
    assert [each.get("Name") for each in link.ask("INFO STREAMS").iter("Stream")] == ["FDSN:GE_WLF__B_H_Z/MSEED"]
    link.ask("POSITION SET EARLIEST")
    assert raw(streamed(link, 2)) == records([0, 2])
    link.say(frame("STREAM")).ask("ID keep-alive")
    network.daemon.reload(root)
    assert link.rest() == b""


def test_datalink_client_lists_and_follows(network):
    with DataLink("127.0.0.1", network.datalink_port) as client:
        client.identify()
        assert client.info_streams()["StreamList"]["SelectedStreams"] == 2
        client.position_set("EARLIEST")
        client.match("WLF")
        client.stream()
        feed(network, range(6, 9))
        assert [bytes(each.data) for each in islice(client.collect(), 5)] == records(range(0, 9, 2))
        client.endstream()
