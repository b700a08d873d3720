"""`busserver relay` from an HMB server."""

import json

import bson
import pytest

from busserver import Client
from tests.backup import back_up, lines, told
from tests.cli import failure, output, run, spawn
from tests.rig import eventually, free_port
from tests.rig.daemon import STEPPED
from tests.rig.hmb import at, message, payloads, seqs
from tests.rig.link import Link
from tests.rig.seedlink import Network, record, resuming, wave
from tests.rig.users import bearer, user

from . import contents, following, replace_store


def test_a_bus_moves_from_sqlite_to_mongodb_across_an_interruption(any_bus, services):
    source, target = any_bus, services("daemon-mongodb").bus()
    source.open(form="bson", cid="feed").send(
        message(b"\0", "A", seq=70, topic="t", starttime=at(0)), message(bson.Int64(1), "A", seq=90)
    )
    for _ in range(4):
        source.send(*(message("x" * 2000) for _ in range(2500)))
    with spawn("relay", source.url, target.url) as relay:
        eventually(target.info)
        relay.kill()
    assert b"Copied" in output("relay", source.url, target.url)
    assert output("relay", source.url, target.url) == b"Copied 0 messages.\n"
    for queue in ("A", "Q"):
        assert target.read(queue, "bson") == source.read(queue, "bson")


def test_follow_copies_new_messages_and_the_queues_that_are_selected(bus):
    target = bus.daemon.bus()
    bus.send(message(0, "B"))
    with following(bus.url, target.url, "--select", "A*, B", "--select", "!AX") as relay:
        for queue in "ABA":
            bus.send(message(0, "AX"), message(0, "C"), message(0, queue), message(1, queue))
            eventually(lambda queue=queue: contents(target, queue) == contents(bus, queue))
    assert (relay.said, sorted(target.get("info").json()["queue"])) == ("", ["A", "ANNOUNCEMENT", "B"])


def test_a_queue_with_other_messages_is_left_alone(any_bus):
    target = any_bus.daemon.bus()
    any_bus.send(
        message("a"),
        message("b"),
        message("c", "R"),
        message(queue="holed", seq=0),
        message(queue="holed", seq=9),
        message(queue="dropped"),
    )
    target.send(message("other"), message(queue="holed", seq=4), message(queue="dropped"))
    target.request("DELETE", "queues/dropped")
    result = run("relay", any_bus.url, target.url)
    assert (result.returncode, result.stderr.endswith(b"not copied whole: Q, dropped, holed\n")) == (1, True)
    assert (len(target.read()), seqs(target.read("holed")), target.read("R")) == (1, [4], any_bus.read("R"))


def test_a_message_that_the_destination_refuses_stops_its_queue_alone(launch, any_bus):
    target = launch("-p", 20, "--max-queues", 3).bus()
    any_bus.send(message(0, "A"), message("x" * 30_000, "A"), message(2, "A"), *[message("y" * 900, "B")] * 99)
    result = run("relay", any_bus.url, target.url)
    assert b"queue 'A' is not copied further: message 1: " in result.stderr and b"max_body" in result.stderr
    assert (result.returncode, payloads(target.read("A")), target.read("B")) == (1, [0], any_bus.read("B"))


@pytest.mark.parametrize("count", [2, 5, 40])
def test_a_source_that_is_replaced_is_not_spliced_onto_the_copy(launch, any_bus, count):
    source = launch().bus()
    source.send(*[message(each) for each in ("old", "old", "old", "old", "same")])
    with following(source.url, any_bus.url) as relay:
        eventually(lambda: len(contents(any_bus)) == 5)
        replace_store(source.daemon)
        source.send(*[message("same")] * count, message(0, "other"))
        eventually(lambda: contents(any_bus, "other"))
    assert "queue 'Q' is not copied further" in relay.said
    result = run("relay", source.url, any_bus.url)
    assert (result.returncode, result.stderr.endswith(b"not copied whole: Q\n"), len(any_bus.read())) == (1, True, 5)


def test_a_copy_keeps_what_its_restored_source_has_lost_and_has_the_skip(launch, bus):
    source = launch().bus()
    source.fill(3)
    backup = back_up(source.daemon)
    source.send(message("lost"), message("lost", "NEW"))
    output("relay", source.url, bus.url)
    replace_store(source.daemon, backup)
    source.send(message("after"), message("after", "NEW"))
    result = run("relay", source.url, bus.url)
    assert (result.returncode, result.stderr.count(b"the source was restored")) == (0, 2)
    assert told(lines(bus, "sub/Q?seq=0&keep=false")) == [0, 1, 2, "lost", "restored", "after"]
    assert told(lines(bus, "sub/NEW?seq=0&keep=false")) == ["lost", "restored", "after"]
    again = run("relay", source.url, bus.url)
    assert (contents(bus)[-1], again.stdout, again.stderr) == (contents(source)[-1], b"Copied 0 messages.\n", b"")


@pytest.mark.parametrize("has_backup", [True, False])
def test_a_destination_that_is_restored_or_replaced_is_mended_with_no_new_message(any_bus, start, mongod, has_backup):
    target = start().bus()
    any_bus.fill(3)
    with following(any_bus.url, target.url):
        eventually(lambda: len(contents(target)) == 3)
        backup = back_up(target.daemon)
        any_bus.send(message("lost"), message("lost", "NEW"))
        eventually(lambda: contents(target, "NEW") and len(contents(target)) == 4)
        replace_store(target.daemon, backup if has_backup else None, mongod)
        eventually(lambda: [contents(target, each) == contents(any_bus, each) for each in ("Q", "NEW")] == [True] * 2)
        eventually(lambda: not any("refilling" in each for each in target.get("info").json()["queue"].values()))
    assert target.open({"Q": {"seq": 5000}}).start == 4  # nobody waits for lost numbers any more


def restored_mirror(source, launch):
    """It had five messages, and its backup three."""
    target = launch().bus()
    source.fill(3)
    output("relay", source.url, target.url)
    backup = back_up(target.daemon)
    source.send(message(3), message(4))
    output("relay", source.url, target.url)
    with Client(target.url) as client:
        subscription = client.subscribe("Q", seq=0, keep=False)
        assert len(list(subscription)) == 5
    replace_store(target.daemon, backup)
    return target, subscription.position


def test_a_reader_of_a_restored_mirror_waits_at_its_number_and_gets_nothing_twice(any_bus, launch):
    target, position = restored_mirror(any_bus, launch)
    any_bus.send(message(5))
    with Client(target.url) as client, target.stream("sub/Q?seq=5") as stream:
        subscription = client.subscribe("Q", position=position, limit=1)
        output("relay", any_bus.url, target.url)
        assert [each.data for each in subscription] == [5]
        assert next(json.loads(line) for line in stream.iter_lines() if line.strip())["data"] == 5


@pytest.mark.parametrize("version", [3, 4])
def test_a_seedlink_client_of_a_restored_mirror_waits_at_its_stations_number(any_bus, launch, version):
    mirror, station = Network(launch), "STATION WLF GE" if version == 3 else "STATION GE_WLF"

    def copy(numbers):
        any_bus.send(*map(wave, numbers), form="bson")
        output("relay", any_bus.url, mirror.bus.url)

    copy(range(2))
    backup = back_up(mirror.daemon)
    copy(range(2, 900))
    last = mirror.fetch(station, "FETCH 0" if version == 3 else "DATA ALL", version=version)[-1]
    replace_store(mirror.daemon, backup)
    link = mirror.link(station, resuming(last, version).replace("FETCH", "DATA"), version=version)
    link.say("END")
    mirror.daemon.wait_for_readers(1, "seedlink")
    copy([900])
    assert link.packet().raw == record(900)


def test_whoever_else_publishes_to_a_restored_mirror_does_not_use_its_lost_numbers(any_bus, launch):
    target, _ = restored_mirror(any_bus, launch)
    assert target.pub("Q", "own")["seq"] > 10**9 < target.pub("NEW", "own")["seq"]
    assert told(lines(target, "sub/Q?seq=5&keep=false")) == ["restored", "own"]
    result = run("relay", any_bus.url, target.url)
    assert (result.returncode, payloads(target.read())) == (1, [0, 1, 2, "own"])


def test_a_server_that_its_own_mirror_refills_still_skips_what_that_never_had(any_bus, launch):
    own = launch().bus()
    own.fill(2)
    output("relay", own.url, any_bus.url)
    output("relay", any_bus.url, own.url)
    backup = back_up(own.daemon)
    own.send(message("mirrored"))
    output("relay", own.url, any_bus.url)
    own.send(message("lost"))
    replace_store(own.daemon, backup)
    output("relay", any_bus.url, own.url)
    own.pub("Q", "after")
    assert told(lines(own, "sub/Q?seq=4&keep=false")) == ["restored", "after"]
    assert run("relay", own.url, any_bus.url).returncode == 0
    assert told(lines(any_bus, "sub/Q?seq=0&keep=false")) == [0, 1, "mirrored", "restored", "after"]


def test_a_queue_that_a_restored_source_makes_while_it_is_followed_gets_its_skip(launch, any_bus):
    source = launch().bus()
    source.fill(1)
    backup = back_up(source.daemon)
    source.send(message("lost", "NEW"))
    output("relay", source.url, any_bus.url)
    replace_store(source.daemon, backup)
    source.send(message("after"), message("after", "NEVER"))
    with following(source.url, any_bus.url) as relay:
        eventually(lambda: source.daemon.metric("busserver_subscriptions") >= 2 and contents(any_bus, "NEVER"))
        source.send(message("after", "NEW"))
        eventually(lambda: len(contents(any_bus, "NEW")) == 2)
    assert told(lines(any_bus, "sub/NEW?seq=0&keep=false")) == ["lost", "restored", "after"]
    assert told(lines(any_bus, "sub/NEVER?seq=0&keep=false")) == ["restored", "after"]
    assert ("are gone" in relay.said, "NEVER" in relay.said) == (False, False)


def test_a_reader_that_waits_on_a_restored_server_gets_a_new_mirror_from_its_start(any_bus, launch):
    target = launch().bus()
    target.daemon.bus().fill(1)
    replace_store(target.daemon, back_up(target.daemon))
    any_bus.fill(2)
    session = target.open({"Q": {"wait": True}})
    output("relay", any_bus.url, target.url)
    assert seqs(session.take(2)) == [0, 1]


def test_what_the_sources_retention_took_first_is_reported_as_a_gap(launch, any_bus):
    source = launch("--max-age", "1h", program=STEPPED).bus()
    source.fill(2)
    output("relay", source.url, any_bus.url)
    source.fill(3)
    source.send(message("gone", "NEW"))
    source.daemon.advance(3601)
    source.daemon.advance_until(lambda: source.info()["count"] == source.info("NEW")["count"] == 0)
    source.send(message("kept"), message("kept", "NEW"), message("kept", "HIGH", seq=70))
    result = run("relay", source.url, any_bus.url)
    assert (result.returncode, b"messages 2 to 4 are gone" in result.stderr) == (0, True)
    assert (b"'NEW': messages 0 to 0 are gone" in result.stderr, b"HIGH" in result.stderr) == (True, False)
    assert seqs(any_bus.read()) == [0, 1, 5]
    assert run("relay", source.url, any_bus.daemon.bus().url).stderr == b""  # a first copy begins where it can


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_copy_that_has_been_dropped_still_knows_its_source(launch, bus, is_replaced):
    source = launch().bus()
    source.fill(2)
    output("relay", source.url, bus.url)
    bus.request("DELETE", "queues/Q")
    if is_replaced:
        replace_store(source.daemon)
        source.send(message("other"), message("other"))
    source.send(message("next"))
    result = run("relay", source.url, bus.url)
    assert (result.returncode, seqs(contents(bus))) == ((1, []) if is_replaced else (0, [2]))
    assert b"the copy has been dropped" in result.stderr


def test_a_message_that_fills_a_hole_later_is_copied_too(bus):
    target = bus.daemon.bus()
    bus.send(*[message(n, seq=n) for n in (2, 5, 9)])
    output("relay", bus.url, target.url)
    bus.send(*[message(n, seq=n) for n in (1, 3, 7, 10)])
    assert output("relay", bus.url, target.url) == b"Copied 4 messages.\n"
    assert contents(target) == contents(bus)


def test_no_message_comes_back_between_two_servers_or_round_a_ring(any_bus):
    ring = [any_bus, any_bus.daemon.bus(), any_bus.daemon.bus()]
    ring[0].send(message("crosses", "X"))
    ring[1].send(message("too", "X"))
    with (
        following(ring[0].url, ring[1].url) as relay,
        following(ring[1].url, ring[0].url),
        following(ring[1].url, ring[2].url),
        following(ring[2].url, ring[0].url),
    ):
        for count in range(1, 7):
            ring[count % 3].send(message(count))
            eventually(lambda count=count: all(len(contents(each)) >= count for each in ring))
    assert [payloads(contents(each)) for each in ring] == [[1, 2, 3, 4, 5, 6]] * 3
    assert [payloads(contents(each, "X")) for each in ring] == [["crosses"], ["too"], ["too"]]
    assert "queue 'X' is not copied further: message 0 of the copy is not the source's" in relay.said


def test_it_waits_for_either_side_and_says_so_once_unless_it_is_given_a_limit(any_bus):
    target, links = any_bus.daemon.bus(), [Link(any_bus.daemon.port) for _ in range(2)]
    urls = [f"http://127.0.0.1:{link.port}/{bus.name}" for link, bus in zip(links, (any_bus, target), strict=True)]
    any_bus.fill(1)
    for link in links:
        link.cut(for_good=True)
    assert "cannot reach" in failure("relay", *urls)
    assert run("relay", *urls, "--follow", "--retry-for", 0.3).returncode == 1
    with following(*urls) as relay:
        for link in reversed(links):
            eventually(lambda link=link, tries=link.connections: link.connections > tries + 2)
            link.mend()
        eventually(target.info)
    said = relay.said.splitlines()
    assert (len(said), urls[1] in said[0], urls[0] in said[1], said[2]) == (3, True, True, "Now it goes on.")


def test_mistakes_are_named(launch, any_bus):
    guarded = launch(config=user("writer", write=["*"])).bus(**bearer("writer"))
    assert run("relay", any_bus.url, any_bus.daemon.bus().url).stderr.endswith(b"has no queue to copy yet\n")
    assert "same bus" in failure("relay", any_bus.url, any_bus.url)
    assert "may not copy messages" in failure("relay", any_bus.url, guarded.url, "--token", "writer")
    assert f"{guarded.url}: credentials are needed" in failure("relay", guarded.url, any_bus.url)
    assert "pattern of queues" in failure("relay", any_bus.url, guarded.url, "--select", "demo/*")
    assert "cannot reach" in failure("relay", f"127.0.0.1:{free_port()}/demo", any_bus.url, "--retry-for", 99)


def test_it_goes_on_from_an_earlier_releases_copy_and_copies_to_and_from_its_servers(earlier, launch, any_bus):
    old = launch(database="sqlite://old.db", **earlier).bus()
    copy = any_bus.daemon.bus()
    any_bus.send(message(0), message(1, seq=4), message(0, "X"))
    assert (
        spawn("relay", any_bus.url, copy.url, cwd=old.daemon.folder, **earlier).communicate()[0].startswith(b"Copied 3")
    )
    old.send(message("own", "X"))
    for turn in range(2):
        any_bus.send(message(turn), message(turn, "R"))
        assert run("relay", any_bus.url, old.url).stderr.endswith(b"not copied whole: X\n")
        assert output("relay", old.url, copy.url, "--select", "!X") == b"Copied 2 messages.\n"
    assert [contents(copy, each) == contents(any_bus, each) for each in "QRX"] == [True] * 3
