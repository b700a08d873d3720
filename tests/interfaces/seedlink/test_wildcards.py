"""A client with a wildcard keeps one number for all its stations: that of its last packet."""

import time
from functools import partial
from itertools import islice

import pytest
from seedlink_client import Protocol, SeedLink

from tests.backup import back_up
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message
from tests.rig.seedlink import Network, record, resuming, samples_in, wave
from tests.rig.users import bearer, user

ALL = {3: "STATION * XX", 4: "STATION XX_*"}
OLDEST = {3: "FETCH 0", 4: "DATA ALL"}
both_versions = pytest.mark.parametrize("version", [3, 4])


@pytest.fixture
def network(start):
    """Its time stands still, so each test says which records arrive together."""
    return Network(partial(start, program=STEPPED))


def name(station):
    return f"XX.W{station}..BHZ"


def feed(network, indexes):
    """Three stations of different paces, one record at a time. No two begin together. Returns the records."""
    records = []
    for index in indexes:
        station = name([0, 1, 0, 2, 0, 1][index % 6])
        network.daemon.advance(0.01)
        network.send(wave(index, station))
        records.append(record(index, station))
    return records


def raw(packets):
    return [each.raw for each in packets]


def everything(network, version):
    return network.fetch(ALL[version], OLDEST[version], version=version)


def after(network, packet, version, stations=None, **options):
    return raw(network.fetch(stations or ALL[version], resuming(packet, version, **options), version=version))


@both_versions
def test_it_resumes_exactly_after_any_packet_and_a_kill(network, version):
    sent = feed(network, range(18))
    packets = everything(network, version)
    assert raw(packets) == sent
    network.daemon.restart()
    sent += feed(network, range(18, 24))
    for count, packet in enumerate(packets, 1):
        assert after(network, packet, version) == sent[count:]
    assert "not here" not in network.daemon.log


def test_so_does_one_that_names_no_station(network):
    sent = feed(network, range(12))
    last = network.link().say("FETCH 0").until_end()[6]
    assert raw(network.link().say(resuming(last, 3)).until_end()) == sent[7:]


@both_versions
def test_a_live_packet_is_a_place_too_and_a_new_station_is_not_missed(network, version):
    feed(network, range(6))
    link = network.link(ALL[version], "DATA", version=version).say("END")
    link.info("ID")
    sent = feed(network, range(6, 9))
    packets = link.take(3)
    network.daemon.advance(1)
    network.send(wave(0, name(9)))
    assert (raw(packets), after(network, packets[1], version)) == (sent, [sent[2], record(0, name(9))])


@both_versions
def test_only_what_arrived_together_with_its_last_packet_comes_again(network, version):
    for index in range(4):
        network.daemon.advance(1)
        network.send(*(wave(index, name(station)) for station in range(3)))
    packets = everything(network, version)
    for count in (4, 5, 6):
        assert sorted(after(network, packets[count - 1], version)) == sorted(raw(packets[3:]))


def test_without_a_time_version_3_goes_on_after_the_earliest_packet_with_its_number(network):
    sent = feed(network, range(12))
    packets = everything(network, 3)
    assert (packets[9].seq, packets[2].seq) == (1, 1)
    assert after(network, packets[9], 3, with_time=False) == sent[2:]
    assert after(network, packets[10], 3, with_time=False) == sent[11:]  # only one station has had that number


@both_versions
def test_after_a_restore_it_gets_all_that_is_new_wherever_it_was(network, go_back, version):
    saved = feed(network, range(6))
    file = back_up(network.daemon)
    feed(network, range(6, 12))
    packets = everything(network, version)
    go_back(network.daemon, file, "--skip", 10**9)
    new = feed(network, range(12, 30))
    assert after(network, packets[3], version) in (saved[3:] + new, saved[4:] + new)
    assert after(network, packets[-1], version) == (new if version == 4 else saved + new)
    assert after(network, everything(network, version)[-3], version) == new[-2:]


@both_versions
def test_on_another_server_of_a_cluster_a_few_seconds_come_again(launch, services, version):
    (members := services("replica")).wipe()
    servers = [Network(partial(launch, program=STEPPED), database=members.url) for _ in range(2)]
    lead = servers[1].daemon.time_of_day - servers[0].daemon.time_of_day
    servers[0].daemon.advance(lead + 1)  # and so its clock is a second ahead
    sent = []
    for index in range(12):
        for each in servers:
            each.daemon.advance(3)
        sent += feed(servers[index % 2], [index])
    packets = everything(servers[0], version)
    servers[0].daemon.kill()
    assert raw(packets) == sent
    assert after(servers[1], packets[7], version) == [sent[6], *sent[7 + (version == 3) :]]


def test_a_live_client_of_a_cluster_gets_the_records_of_both_servers(launch, services):
    (members := services("replica")).wipe()
    servers = [Network(partial(launch, program=STEPPED), database=members.url) for _ in range(2)]
    link = servers[0].link(ALL[4], version=4).say("END")
    link.info("ID")
    for each in servers:
        each.daemon.advance(60)  # beyond what the first has caught up with
    sent = feed(servers[1], [1]) + feed(servers[0], [2])
    servers[0].daemon.advance(10)
    assert sorted(raw(link.take(2))) == sorted(sent)


@both_versions
def test_a_clock_that_is_set_back_across_a_restart_loses_nothing(network, version):
    feed(network, range(6))
    last = everything(network, version)[-1]
    network.daemon.time_of_day -= 3600
    network.daemon.restart()
    network.send(wave(0, name(9)))
    assert record(0, name(9)) in after(network, last, version)


@both_versions
@pytest.mark.parametrize("steps", [[660], [3600, 3600], [10 * 86400]])
def test_nor_does_a_clock_that_is_set_back_while_the_server_runs(network, version, steps):
    feed(network, range(6))
    last, new = everything(network, version)[-1], []
    for index, step in enumerate(steps, 6):
        network.daemon.advance(-step)
        new += feed(network, [index])
    assert set(new) <= set(after(network, last, version))
    network.daemon.advance(sum(steps) + 10)
    new += feed(network, range(8, 14))
    assert set(new) <= set(after(network, last, version))
    network.daemon.restart()
    assert set(new) <= set(after(network, last, version))
    assert after(network, everything(network, version)[-2], version) == new[-1:]


def test_a_clock_that_was_set_back_across_one_restart_is_remembered_after_the_next(network):
    feed(network, range(6))
    last = everything(network, 4)[-1]
    network.daemon.time_of_day -= 30
    network.daemon.restart()
    new = feed(network, [6])
    network.daemon.advance(60)
    new += feed(network, [7])
    network.daemon.restart()
    assert set(new) <= set(after(network, last, 4))


def test_a_clock_that_was_a_year_ahead_does_not_make_clients_go_back_for_a_year(network):
    network.daemon.advance(365 * 86400)
    network.daemon.advance(-365 * 86400)
    sent = feed(network, range(6))
    assert after(network, everything(network, 4)[3], 4) == sent[3:]


@both_versions
def test_a_number_from_another_server_loses_nothing_and_is_logged(network, version):
    sent = feed(network, range(12))
    last = everything(network, version)[7]
    for number in (2, 48, 2**63):
        assert after(network, last._replace(seq=number + 1), version) == sent
    named = {3: "STATION W1 XX", 4: "STATION XX_W1"}[version]
    for number in (48, 3) if version == 3 else (48,):  # the time tells that the station's own 3 is another packet
        assert after(network, last._replace(seq=number), version, named) == [sent[n] for n in (1, 5, 7, 11)]
    assert "resumes XX_* after a packet that is not here" in network.daemon.log


def test_the_manuals_first_state_file_for_slarchive_gives_all_that_is_stored(network):
    sent = feed(network, range(6))
    command = "FETCH 000001 1990,01,01,00,00,00"
    assert raw(network.link().say(command).until_end()) == sent
    assert raw(network.fetch("STATION W1 XX", command)) == [sent[1], sent[5]]


def test_then_version_3_goes_back_an_hour_before_the_time_of_its_last_packet(network):
    sent = feed(network, [0])
    network.daemon.advance(7200)
    sent += feed(network, [1])
    network.daemon.advance(1800)
    sent += feed(network, [2])
    now = time.strftime("%Y,%m,%d,%H,%M,%S", time.gmtime(network.daemon.time_of_day))
    assert raw(network.fetch(ALL[3], f"FETCH ABCDEF {now}")) == sent[1:]


def test_a_packet_that_retention_has_taken_is_not_mistaken_for_another_stations(start):
    network = Network(partial(start, program=STEPPED), "--max-age", 100)
    network.send(wave(0, name(0)))
    (last,) = everything(network, 3)
    network.daemon.advance(60)
    network.send(wave(1, name(0)))
    network.daemon.advance(1)
    network.send(wave(0, name(1)))  # with the same number and time
    network.daemon.advance(45)
    network.daemon.advance_until(lambda: network.bus.info("WAVE_XX_W0")["count"] == 1)
    for with_time in (True, False):
        assert after(network, last, 3, with_time=with_time) == [record(1, name(0)), record(0, name(1))]


def drop(network, station):
    assert network.daemon.http.delete(f"/wave/queues/WAVE_XX_W{station}").status_code == 204


@pytest.mark.parametrize("how", ["dropped", "returned", "emptied"])
def test_nor_is_one_of_a_station_that_has_lost_all_its_records(start, how):
    network = Network(partial(start, program=STEPPED), "--max-age", 100)
    network.send(*(wave(index, name(0)) for index in range(5)))
    packets = everything(network, 3)
    network.daemon.advance(60)
    network.send(*(wave(index, name(1)) for index in range(8)))  # with the same numbers and times
    if how == "emptied":
        network.daemon.advance(45)
        network.daemon.advance_until(lambda: not network.bus.info("WAVE_XX_W0")["count"])
    else:
        drop(network, 0)
    if how == "returned":
        network.send(wave(0, name(0)))
    network.daemon.restart()
    for last in (packets[2], packets[4]):
        for with_time in (True, False):
            assert {record(n, name(1)) for n in range(8)} <= set(after(network, last, 3, with_time=with_time))


@pytest.mark.parametrize("days", [1, 20454])  # the second is in 1970
def test_a_last_packet_of_old_data_is_found_although_other_stations_have_lost_its_number(start, days):
    network = Network(partial(start, program=STEPPED), "--max-age", 100)
    network.send(*(wave(index, name(station)) for index in range(5) for station in (0, 2, 3)))
    drop(network, 3)
    network.daemon.advance(60)
    network.send(wave(5, name(0)))
    network.daemon.advance(45)
    network.daemon.advance_until(lambda: [network.bus.info(f"WAVE_XX_W{n}")["count"] for n in (0, 2)] == [1, 0])
    old = [wave(index, name(1), days_ago=days) for index in range(2)]
    network.send(*old)
    packets = everything(network, 3)
    assert after(network, packets[-2], 3) == raw(packets[-1:])
    assert "not here" not in network.daemon.log


@pytest.mark.parametrize("how", ["trimmed", "dropped"])
def test_a_stamp_of_a_station_whose_records_are_gone_does_not_count_in_another(start, how):
    network = Network(partial(start, program=STEPPED), "-q", 1)
    network.send(*(wave(index, name(station)) for index in range(4) for station in range(2)))
    packets = everything(network, 4)[:5]
    gone = int(packets[-1].station[-1])
    network.daemon.advance(1)
    if how == "dropped":
        drop(network, gone)
    else:
        network.send(*(wave(index, name(gone), length=2**16) for index in range(4, 24)))
        network.daemon.advance_until(lambda: network.bus.info(f"WAVE_XX_W{gone}")["count"] < 20)
    assert {record(index, name(1 - gone)) for index in range(4)} <= {*raw(packets), *after(network, packets[-1], 4)}
    network.daemon.advance(1)
    sent = feed(network, range(30, 33))
    assert after(network, everything(network, 4)[-2], 4) == sent[-1:]


def test_a_named_station_takes_the_number_that_it_had_under_a_wildcard(network):
    network.send(*(wave(index, name(station)) for index in range(3) for station in range(2)))
    network.daemon.advance(1)
    network.send(wave(3, name(0)))
    own = [each for each in everything(network, 4) if each.station == "XX_W0"]
    assert [each.seq for each in own] == sorted({each.seq for each in own})
    for count, packet in enumerate(own, 1):
        resumed = network.fetch("STATION XX_W0", resuming(packet, 4), version=4)
        assert [each[:2] for each in resumed] == [(seq, record(seq, name(0))) for seq in range(count, 4)]


def test_a_named_station_keeps_its_own_numbers_unless_a_wildcard_covers_it_too(network):
    """libslink keeps a packet's number for every pattern that matches its station."""
    network.send(wave(0))
    sent = feed(network, range(3))
    commands = ["STATION GE_WLF", "DATA ALL", "STATION XX_W1", "DATA ALL", ALL[4], "DATA ALL"]
    packets = network.fetch(*commands, version=4)
    assert (packets[0].seq, packets[2].station, after(network, packets[2], 4)) == (0, "XX_W1", sent[2:])
    assert [each.seq for each in network.fetch("USERAGENT busserver/1.1.0", *commands, version=4)] == [0, 0, 0, 1]


def test_a_client_in_the_midst_of_a_record_that_was_packed_again_loses_no_sample(network):
    network.send(wave(0, name(0)))
    network.daemon.advance(1)
    network.send(wave(1, name(0), length=4096, samples=300), message("no record", "WAVE_XX_W0"))
    packets = everything(network, 3)
    assert [samples_in(*after(network, each, 3))[:1] for each in packets] == [[100], [100], [100], []]


def test_a_backlog_far_larger_than_what_is_held_comes_in_order_and_dial_up_ends_at_one_moment(network):
    order, indexes = [], iter(range(10, 999))
    for turn in range(40):
        for station, count in ((0, 8), (1, 1), (2, turn % 2 * 3)):
            large = [wave(index, name(station), length=2**16) for index in islice(indexes, count)]
            network.daemon.advance(0.01)
            network.send(*large, message(turn, "OTHER"))
            order += [f"XX_W{station}"] * count
    network.daemon.advance(1)
    network.send(wave(0, name(3)))
    link = network.link(ALL[4], "DATA ALL", version=4, receive_buffer=2**16).say("ENDFETCH")
    first = link.packet()
    network.daemon.advance(1)
    network.send(wave(1, name(3)))
    network.daemon.advance(1)
    network.send(wave(1, name(0)))
    packets = [first, *link.until_end()]
    assert [each.station for each in packets] == [*order, "XX_W3"]
    assert after(network, packets[-1], 4)[-2:] == [record(1, name(3)), record(1, name(0))]


def test_a_grant_that_a_reload_widens_reaches_a_connected_client(launch):
    def settings(readable):
        return f'[anonymous]\nread = ["wave/{readable}"]\n' + user("root", admin=True)

    network = Network(partial(launch, program=STEPPED), config=settings("WAVE_XX_W0"))
    network.bus.options = bearer("root")
    feed(network, range(2))
    links = [network.link(stations, version=4).say("END") for stations in (ALL[4], "STATION XX_W1")]
    assert all("software" in link.info("ID") for link in links)
    network.daemon.advance(1)
    network.daemon.reload(settings("*"))
    sent = feed(network, [5])
    assert [link.packet().raw for link in links] == sent * 2


@pytest.mark.parametrize("protocol", [Protocol.V3, Protocol.V4])
def test_seedlink_client_resumes_from_its_state_file(network, protocol, tmp_path):
    def run(count, **options):
        with SeedLink("127.0.0.1", network.seedlink_port, protocol=protocol, dialup=True) as client:
            client.add_stream("XX_*", **options)
            if not options:
                client.recover_state(tmp_path / "state")
            received = [each.payload for each in islice(client.collect(reconnect=False), count)]
            client.save_state(tmp_path / "state")
        return received

    sent = feed(network, range(12))
    first = run(5, all_data=True) if protocol is Protocol.V4 else run(5, seqnum=-1)
    network.daemon.restart()
    sent += feed(network, range(12, 18))
    assert first + run(None) == sent


def test_obspy_names_its_stations_and_resumes_from_its_state_file(network, tmp_path):
    from obspy.clients.seedlink.client.seedlinkconnection import SeedLinkConnection

    def run(count, is_first):
        connection = SeedLinkConnection(timeout=30)
        connection.set_sl_address(f"127.0.0.1:{network.seedlink_port}")
        for station in range(3):
            connection.add_stream("XX", f"W{station}", "BHZ", 2**24 - 1 if is_first else -1, None)
        connection.statefile = str(tmp_path / "state")
        if not is_first:
            connection.recover_state(connection.statefile)
        received = [bytes(connection.collect().msrecord) for _ in range(count)]
        connection.save_state(connection.statefile)
        connection.disconnect()
        return received

    sent = feed(network, range(6))
    first = run(6, True)
    network.daemon.restart()
    sent += feed(network, range(6, 12))
    assert sorted(first + run(6, False)) == sorted(sent)
