"""`busserver relay` from a SeedLink server."""

import random
import time
from contextlib import ExitStack

import pytest

from tests.backup import back_up
from tests.cli import failure, output, run, spawn
from tests.rig import eventually, free_port
from tests.rig.daemon import STEPPED
from tests.rig.hmb import payloads
from tests.rig.link import version_3
from tests.rig.seedlink import Network, record, wave
from tests.rig.users import bearer, user

from . import contents, following, records, relay_table, relays, replace_store

UPSTREAM = {"database": "sqlite://upstream.db"}


@pytest.fixture(params=[3, 4])
def url_of(request):
    """A server's address for that version."""
    return lambda network: (
        network.url if request.param == 4 else f"seedlink://127.0.0.1:{version_3(network.seedlink_port).port}"
    )


def test_it_loses_and_repeats_nothing_when_it_or_the_upstream_is_killed(launch, bus):
    upstream, chance, names = Network(launch), random.Random(1), ["GE.WLF..BHZ", "GE.APE..BHZ", "GE.NEW..BHZ"]
    sent = {name: [] for name in names}
    for turn in range(4):
        with ExitStack() as running:
            running.callback(running.enter_context(spawn("relay", upstream.url, bus.url, "--select", "GE_*")).kill)
            bus.daemon.http.get("/healthz")  # it waits for the batch that the last run has left
            before = bus.info("WAVE_GE_WLF")
            while bus.info("WAVE_GE_WLF") == before or chance.random() < 0.7:
                for name in names[: 2 + turn // 2]:
                    more = [wave(len(sent[name]) + n, name) for n in range(10)]
                    upstream.send(*more)
                    sent[name] += payloads(more)
                time.sleep(0.02)
            if turn == 3:
                upstream.daemon.restart()
                upstream.send(wave(0, "GE.LAST..BHZ"), wave(0, "IU.ANMO..BHZ"))
                eventually(lambda: bus.info("WAVE_GE_LAST"))
    result = run("relay", upstream.url, bus.url, "--select", "GE_*", "--no-follow")
    assert [records(bus, f"GE_{name.split('.')[1]}") for name in names] == list(sent.values())
    assert (result.returncode, result.stderr, bus.info("WAVE_IU_ANMO")) == (0, b"", None)


def test_it_selects_and_finds_its_place_behind_what_others_have_written(launch, any_bus, url_of):
    upstream = Network(launch)
    relay = ("relay", url_of(upstream), any_bus.url, "--no-follow", "--select", "GE_WLF:BH? !BHN, XX_*")
    upstream.send(wave(0, seq=2**24 - 3), wave(0, "GE.WLF..BHN"), wave(1), wave(0, "XX.A..LHZ"))
    assert output(*relay) == b"Copied 3 messages.\n"
    any_bus.send(*[wave(9)] * 40, form="bson")
    upstream.send(wave(2), wave(0, "GE.WLF..LHZ"))
    assert [run(*relay).stdout + run(*relay).stderr, output(*relay)] == [
        b"Copied 1 messages.\n",
        b"Copied 0 messages.\n",
    ]
    assert records(any_bus) == [record(0), record(1), *[record(9)] * 40, record(2)]
    assert output(*relay[:-1], "GE_WLF") == b"Copied 2 messages.\n"  # the streams that it had left out


@pytest.mark.parametrize("kept", [range(0), range(2), range(1, 3)], ids=["empty", "older", "newer"])
@pytest.mark.parametrize("count", [1, 9])
def test_an_upstream_that_has_begun_again_is_read_again_and_each_record_stored_once(launch, any_bus, kept, count):
    upstream = Network(launch, database="memory://")
    upstream.send(wave(0), wave(1), wave(2))
    output("relay", upstream.url, any_bus.url, "--no-follow")
    upstream.daemon.restart()
    upstream.send(*map(wave, [*kept, *range(3, 3 + count)]))
    result = run("relay", upstream.url, any_bus.url, "--no-follow")
    assert (result.returncode, b"read again" in result.stderr) == (0, True)
    assert records(any_bus) == list(map(record, range(3 + count)))


def test_one_that_is_followed_is_read_again_too(launch, any_bus, url_of):
    upstream, names = Network(launch), ["GE.WLF..BHZ", "GE.APE..BHZ"]
    upstream.send(*[wave(n, name) for name in names for n in range(3)])
    with following(url_of(upstream), any_bus.url):
        eventually(lambda: len(records(any_bus)) == len(records(any_bus, "GE_APE")) == 3)
        replace_store(upstream.daemon)
        upstream.send(*[wave(n, name) for name in names for n in range(2, 9)])
        eventually(lambda: len(records(any_bus)) == len(records(any_bus, "GE_APE")) == 9)
    assert records(any_bus) == list(map(record, range(9)))


def test_what_a_restored_destination_has_lost_is_copied_again_once(launch, start, mongod):
    upstream, target = Network(launch, **UPSTREAM), start().bus()
    upstream.send(*map(wave, range(30)))
    with following(upstream.url, target.url):
        eventually(lambda: len(records(target)) == 30)
        backup = back_up(target.daemon)
        upstream.send(*map(wave, range(30, 120)), wave(0, "GE.NEW..BHZ"))
        eventually(lambda: len(records(target)) == 120 and records(target, "GE_NEW"))
        replace_store(target.daemon, backup, mongod)
        eventually(lambda: len(records(target)) >= 120 and records(target, "GE_NEW"))
    assert records(target) == list(map(record, range(120)))


def test_two_upstreams_give_redundancy_and_the_slower_ones_position_is_kept(launch, bus):
    one, other = Network(launch), Network(launch, **UPSTREAM)
    one.send(*map(wave, (0, 1, 3)))
    other.send(*map(wave, (1, 2, 3)))
    assert [output("relay", each.url, bus.url, "--no-follow")[:8] for each in (one, other)] == [
        b"Copied 3",
        b"Copied 1",
    ]
    before = bus.daemon.metric("busserver_repeated_records_total")
    assert output("relay", other.url, bus.url, "--no-follow") == b"Copied 0 messages.\n"
    assert bus.daemon.metric("busserver_repeated_records_total") == before
    assert records(bus) == list(map(record, (0, 1, 3, 2)))


def test_no_record_comes_back_between_two_servers(launch):
    one, other = Network(launch), Network(launch, **UPSTREAM)
    one.send(wave(0), wave(2))
    other.send(wave(1))
    with following(one.url, other.bus.url), following(other.url, one.bus.url):
        for network in (one, other):  # each has been given its own records back
            eventually(lambda network=network: network.daemon.metric("busserver_repeated_records_total"))
        one.send(wave(3))
        eventually(lambda: len(records(other.bus)) >= 4)
    assert sorted(records(one.bus)) == sorted(records(other.bus)) == sorted(map(record, range(4)))


def test_what_the_upstreams_retention_took_first_is_reported_as_a_gap(launch, any_bus, url_of):
    upstream = Network(launch, "--max-age", "1h", program=STEPPED)
    relay = ("relay", url_of(upstream), any_bus.url, "--no-follow")
    upstream.send(wave(0))
    output(*relay)
    upstream.send(wave(1))
    upstream.daemon.advance(3601)
    upstream.daemon.advance_until(lambda: upstream.bus.info("WAVE_GE_WLF")["count"] == 0)
    upstream.send(wave(2))
    result = run(*relay)
    assert (result.returncode, b"a gap" in result.stderr, records(any_bus)) == (0, True, [record(0), record(2)])


def test_reading_again_does_not_bring_back_what_the_copys_retention_has_taken(launch):
    upstream, target = Network(launch, **UPSTREAM), launch("--max-age", "1h", program=STEPPED).bus()
    upstream.send(*map(wave, range(5)))
    output("relay", upstream.url, target.url, "--no-follow")
    target.daemon.advance(3601)
    target.daemon.advance_until(lambda: target.info("WAVE_GE_WLF")["count"] == 0)
    replace_store(upstream.daemon)
    upstream.send(*map(wave, range(1, 7)))
    output("relay", upstream.url, target.url, "--no-follow")
    assert records(target) == [record(5), record(6)]


def test_a_stream_that_is_added_is_copied_whole_though_the_copy_has_let_older_records_of_others_go(launch):
    upstream, target = Network(launch, **UPSTREAM), launch("--max-age", "1h", program=STEPPED).bus()
    upstream.send(*[wave(n, name) for n in range(3) for name in ("GE.WLF..HHZ", "GE.WLF..BHZ")])
    output("relay", upstream.url, target.url, "--no-follow", "--select", "GE_WLF:BH?")
    target.daemon.advance(3601)
    target.daemon.advance_until(lambda: target.info("WAVE_GE_WLF")["count"] == 0)
    output("relay", upstream.url, target.url, "--no-follow", "--select", "GE_WLF:BH? HH?")
    assert records(target) == [record(n, "GE.WLF..HHZ") for n in range(3)]


def test_each_gap_of_a_station_counts_once(launch):
    upstream = Network(launch, **UPSTREAM)
    upstream.send(wave(0))
    daemon = launch(config=relay_table(upstream.url, "copy"))
    for turn in (1, 2, 3):
        eventually(lambda turn=turn: len(records(daemon.bus("copy"))) == turn)
        replace_store(upstream.daemon)
        upstream.send(wave(10 * turn))
        eventually(lambda turn=turn: len(records(daemon.bus("copy"))) == turn + 1)
        assert relays(daemon)[0]["gap_count"] == turn


@pytest.mark.parametrize("select", ["GE_W*:HH?,GE_*:BH?", "GE_*:HH?,*_WLF:BH?"])
def test_wildcards_that_overlap_are_warned_of_and_do_not_lose_the_position(launch, any_bus, url_of, select):
    upstream = Network(launch)
    upstream.send(wave(0, "GE.WLF..HHZ"), wave(0))
    relay = ("relay", url_of(upstream), any_bus.url, "--no-follow", "--select", select)
    for result in (run(*relay), run(*relay)):
        assert (result.stderr.count(b"\n"), b"matches both" in result.stderr) == (1, True)
    assert records(any_bus) == [record(0)]


def test_a_station_that_is_also_named_without_selectors_has_all_its_streams(launch, any_bus):
    upstream = Network(launch)
    upstream.send(wave(0, "GE.WLF..HHZ"), wave(0))
    assert output("relay", upstream.url, any_bus.url, "--no-follow", "--select", "GE_WLF:BH?,GE_WLF")[:8] == b"Copied 2"


def test_a_station_that_is_refused_is_stopped_alone_and_loses_nothing(launch):
    upstream, feeder = Network(launch, **UPSTREAM), {"read": ["*/WAVE_GE_WLF"], "write": ["*/WAVE_GE_WLF"]}
    target = launch(config=user("feeder", **feeder) + user("admin", admin=True)).bus(**bearer("admin"))
    upstream.send(wave(0), wave(0, "GE.APE..BHZ"), wave(1), wave(1, "GE.APE..BHZ"))
    result = run("relay", upstream.url, target.url, "--no-follow", "--token", "feeder")
    assert (result.returncode, result.stderr.endswith(b"not copied whole: WAVE_GE_APE\n")) == (1, True)
    assert output("relay", upstream.url, target.url, "--no-follow", "--token", "admin") == b"Copied 2 messages.\n"


def test_mistakes_are_named_and_an_absent_upstream_is_waited_for(launch, any_bus):
    nowhere = f"seedlink://127.0.0.1:{(port := free_port())}"
    assert "Could not connect" in failure("relay", nowhere, any_bus.url, "--no-follow")
    assert "like GE_WLF" in failure("relay", nowhere, any_bus.url, "--select", "GE.WLF")
    assert "like seedlink://" in failure("relay", "seedlink://127.0.0.1:x", any_bus.url)
    with following(nowhere, any_bus.url) as relay:
        assert b"it is waiting" in relay.stderr.readline()
        launch("--seedlink", "wave", "--seedlink-port", port).bus("wave").send(wave(0), form="bson")
        eventually(lambda: records(any_bus))


def test_a_station_with_a_wildcard_in_its_name_does_not_stop_the_others(launch, any_bus):
    upstream = Network(launch)
    for turn in range(2):
        upstream.send(wave(turn, "GE.E*..BHZ"), wave(turn, "GE.EF..BHZ"))
        assert output("relay", upstream.url, any_bus.url, "--no-follow") == b"Copied 2 messages.\n"


@pytest.mark.parametrize("earlier", ["1.1"], indirect=True)
def test_it_goes_on_from_the_last_releases_copy_before_and_after_the_server_is_upgraded(earlier, launch):
    upstream, old = Network(launch, **UPSTREAM), launch(**earlier)
    relay = ("relay", upstream.url, f"{old.url}/wave", "--no-follow")
    upstream.send(wave(0), wave(1), wave(0, "GE.WLF..LHZ"))
    assert spawn(*relay, cwd=old.folder, **earlier).communicate()[0] == b"Copied 3 messages.\n"
    upstream.send(wave(2))
    assert output(*relay) == b"Copied 1 messages.\n"
    replace_store(upstream.daemon)
    upstream.send(*map(wave, range(1, 4)))
    assert output(*relay) == b"Copied 1 messages.\n"
    old.close()
    old.popen = {}
    old.start()
    upstream.send(wave(4))
    assert (output(*relay), old.metric("busserver_repeated_records_total")) == (b"Copied 1 messages.\n", 0)
    assert [each["upstream"]["station"] for each in contents(old.bus("wave"), "WAVE_GE_WLF")] == ["GE_WLF"] * 6
