"""After a restore no number is used again, so whoever resumes gets all that is published afterwards."""

import json

import pytest

from busserver import BusError, Client
from tests.cli import failure, output, run
from tests.rig.hmb import at, message, payloads, seqs
from tests.rig.seedlink import Network, record, wave
from tests.rig.sockets import topic_socket
from tests.rig.work import Group

from . import back_up, lines, told

NEW = [f"new {n}" for n in range(12)]  # more than are lost, so that numbers which were used again would hide some


def publish(bus, items, queue="Q"):
    bus.send(*(message(each, queue, topic="t") for each in items))


@pytest.fixture
def restored(start, go_back):
    """A bus whose `Q` has 0 to 2 from a backup and then NEW. It has lost 3 to 7, and all of `later` and of a bus."""
    bus = start().bus("demo")
    publish(bus, range(3))
    file = back_up(bus.daemon)
    publish(bus, range(3, 8))
    publish(bus, range(5), "later")
    publish(bus.daemon.bus("other"), range(5))
    go_back(bus.daemon, file)
    publish(bus, NEW)
    return bus


def test_sub_and_events_and_hmb_go_on_from_any_position(restored):
    bus = restored
    for seq in (3, 5, 8):
        assert told(lines(bus, f"sub/Q?seq={seq}&keep=false")) == ["restored", *NEW]
        assert payloads(bus.read(seq=seq)) == NEW
    assert told(lines(bus, "sub/Q?seq=1&keep=false")) == [1, 2, "restored", *NEW]
    assert told(bus.open({"Q": {"seq": 8, "keep": False}}, gaps=True).until_eof()) == ["restored", *NEW]
    events = bus.get("sub/Q?keep=false", headers={"Accept": "text/event-stream", "Last-Event-ID": "7"}).text
    assert told(json.loads(line[5:]) for line in events.splitlines() if line.startswith("data: {")) == [
        "restored",
        *NEW,
    ]
    assert "event: gap" in events


def test_a_queue_or_a_bus_that_the_backup_lacks_does_not_begin_at_0(restored):
    for bus, queue in ((restored, "later"), (restored.daemon.bus("other"), "Q")):
        waiting = bus.open({queue: {"seq": 5, "wait": True}})
        publish(bus, NEW, queue)
        assert payloads(waiting.take(len(NEW))) == NEW
        restored.daemon.restart()
        assert told(lines(bus, f"sub/{queue}?seq=5&keep=false")) == ["restored", *NEW]


def test_nothing_counts_the_skipped_numbers(restored):
    bus, info = restored, restored.info()
    assert (info["count"], info["skips"]) == (15, [{"seq": 3, "endseq": info["endseq"] - 13}])
    assert payloads(bus.read(seq=-15)) == payloads(bus.read(qlen=13)) == [1, 2, *NEW]
    assert payloads(bus.read(oowait=600)) == [0, 1, 2, *NEW]
    group = Group(bus).make(seq=0)
    assert group.figures("lag") == [15]
    jobs = group.lines(max=100) + group.lines(max=100)
    assert (payloads(jobs), told(jobs).count("restored"), group.figures("lost")) == ([0, 1, 2, *NEW], 1, [0])


def test_one_backup_can_be_restored_twice_and_a_restored_store_backed_up(start, go_back):
    bus = start().bus()
    publish(bus, ["saved"])
    file, positions = back_up(bus.daemon), [1]
    for _ in range(2):
        go_back(bus.daemon, file)
        publish(bus, NEW)
        for seq in positions:
            assert told(lines(bus, f"sub/Q?seq={seq}&keep=false")) == ["restored", *NEW]
        positions.append(bus.info()["endseq"])
    go_back(bus.daemon, back_up(bus.daemon))
    publish(bus, ["last"])
    assert told(lines(bus, "sub/Q?seq=0&keep=false")) == ["saved", "restored", *NEW, "restored", "last"]


def test_a_feeder_with_its_own_numbers_loses_and_doubles_nothing(start, go_back):
    def feed(*numbers):
        for n in numbers:
            bus.send(message(n, seq=n, starttime=at(n), endtime=at(n + 1)))

    bus = start().bus()
    feed(0, 1, 2)
    file = back_up(bus.daemon)
    feed(3, 4)
    go_back(bus.daemon, file)
    feed(2, 5, 5, 6)
    bus.daemon.restart()
    feed(5, 6, 7, 9, 8, 9)
    found = bus.read()
    assert payloads(found) == [0, 1, 2, 5, 6, 7, 8, 9]
    assert [seq - found[3]["seq"] for seq in seqs(found)[3:]] == [0, 1, 2, 3, 4]
    for _ in range(2):
        feed(*range(11))
        assert payloads(bus.read()) == list(range(11))


def test_a_condition_holds_for_whoever_has_seen_no_more_than_the_backup(start, go_back):
    bus = start().bus()
    publish(bus, range(3))
    go_back(bus.daemon, back_up(bus.daemon))
    tries = [("Q", 2), ("Q", 4), ("Q", 3), ("Q", 3), ("new", 1), ("new", 0), ("new", 0)]
    statuses = [bus.post(f"pub/{queue}?expect={head}", json=0).status_code for queue, head in tries]
    assert statuses == [409, 409, 200, 409, 409, 200, 409]


def test_datalink_finds_a_repeat_across_the_skip(start, go_back):
    def feed(numbers):
        feeder = network.feeder()
        assert {type(feeder.write(record(n))) for n in numbers} == {int}

    network = Network(start)
    feed(range(5))
    go_back(network.daemon, back_up(network.daemon))
    feed(range(5, 8))
    feed(range(3, 10))
    assert payloads(network.bus.read("WAVE_GE_WLF", "bson")) == [record(n) for n in range(10)]


def test_a_retried_request_for_many_queues_is_not_doubled(start, go_back):
    def send():
        for key in range(70):
            batch = [message([key, n], f"Q{n % 3}") for n in range(6)]
            assert bus.open(cid="feeder").send(*batch, headers={"Idempotency-Key": str(key)}).status_code == 204

    bus = start().bus()
    send()
    for _ in range(2):  # the second backup has the keys as the first restore has stored them
        go_back(bus.daemon, back_up(bus.daemon))
        send()
        assert [bus.info(f"Q{n}")["count"] for n in range(3)] == [140] * 3


def test_a_topic_socket_gets_what_is_new_under_new_ids(start, go_back):
    bus = start().bus()
    with topic_socket(bus, "phone") as client:
        client.subscribe("Q/+", 100)
        file = back_up(bus.daemon)
        publish(bus, range(5))
        client.acknowledge(*(lost := client.take(5)))
    go_back(bus.daemon, file)
    publish(bus, NEW)
    with topic_socket(bus, "phone") as client:
        notice, *found = client.take(1 + len(NEW))
    assert "restored from a backup" in notice["body"]["devel_message"]
    assert [each["body"] for each in found] == NEW
    assert not {each["message_id"] for each in lost} & {each["message_id"] for each in found}


def test_seedlink_resumes_with_all_that_is_new(start, go_back):  # field fault 80
    network = Network(start)
    network.send(*map(wave, range(30)))
    file = back_up(network.daemon)
    network.send(*map(wave, range(30, 75)))
    go_back(network.daemon, file)
    network.send(*map(wave, range(75, 195)))
    for version, commands in (
        (3, ["STATION WLF GE", "FETCH 00004B"]),
        (3, ["STATION WLF GE", "FETCH 00004B 2026,01,01,00,12,20"]),
        (4, ["STATION GE_WLF", "DATA 75"]),
        (4, ["STATION GE_WLF", f"DATA 75 {at(740)}"]),
    ):
        packets = network.fetch(*commands, version=version)
        assert [each.raw for each in packets] == [record(n) for n in range(75, 195)], commands
    seq = packets[99].seq + 1
    assert len(network.fetch("STATION WLF GE", f"FETCH {seq % 2**24:06X}")) == 20
    assert len(network.fetch("STATION GE_WLF", f"DATA {seq}", version=4)) == 20


def test_in_seedlink_3_the_time_decides_where_24_bits_fit_a_new_record_too(start, go_back):
    network = Network(start)
    network.send(*map(wave, range(30)))
    go_back(network.daemon, back_up(network.daemon), "--skip", 2**24)
    network.send(*map(wave, range(75, 195)))
    assert len(network.fetch("STATION WLF GE", "FETCH 00004B 2026,01,01,00,12,20")) == 120  # after the lost record 74
    assert len(network.fetch("STATION WLF GE", "FETCH 00004B 2026,01,01,00,19,50")) == 75  # after the new record 119


def test_seedlink_3_finds_its_place_among_several_restores(start, go_back):
    network, resumes = Network(start), {}
    for first in (0, 100, 200):  # in each life, ten records are saved and five are lost
        network.send(*map(wave, range(first, first + 10)))
        file = back_up(network.daemon)
        network.send(*map(wave, range(first + 10, first + 15)))
        head = network.bus.info("WAVE_GE_WLF")["endseq"]
        resumes |= {first + 4: head - 10, first + 14: head}
        go_back(network.daemon, file)
    network.send(*map(wave, range(300, 310)))
    stored = [first + n for first in (0, 100, 200, 300) for n in range(10)]
    for last, seq in resumes.items():
        for time in ("", f" 2026,01,01,00,{last // 6:02},{last % 6 * 10:02}"):
            packets = network.fetch("STATION WLF GE", f"FETCH {seq % 2**24:06X}{time}")
            assert [each.raw for each in packets] == [record(n) for n in stored if n > last], (last, time)


def test_our_clients_report_the_gap_and_go_on_or_stop(start, go_back, tmp_path):
    bus = start().bus()
    publish(bus, range(3))
    file = back_up(bus.daemon)
    publish(bus, range(3, 8))
    recv = ("recv", bus.url, "Q", "--seq", 0, "--no-keep", "--state", tmp_path / "state")
    assert len(output(*recv).splitlines()) == 8
    with Client(bus.url) as client:
        gaps = []
        messages = client.subscribe("Q", seq=0, on_gap=gaps.append)
        assert [next(messages).data for _ in range(8)] == list(range(8))
        position = messages.position
        go_back(bus.daemon, file)
        publish(bus, NEW)
        assert [next(messages).data for _ in NEW] == NEW
        assert [(gap.seq, gap.restored) for gap in gaps] == [(8, True)]
        for options, before in (({"position": position}, []), ({"seq": 1}, [1, 2])):
            messages = client.subscribe("Q", stop_at_restore=True, **options)
            assert [next(messages).data for _ in before] == before
            with pytest.raises(BusError, match="restored from a backup") as refusal:
                next(messages)
            assert refusal.value.status == 409
    assert "leave out --stop-at-restore" in failure(*recv, "--stop-at-restore")
    result = run(*recv)
    assert (told(map(json.loads, result.stdout.splitlines())), b"restored from a backup" in result.stderr) == (
        NEW,
        True,
    )


def test_a_store_that_was_brought_back_by_hand_gets_the_skip_in_place(start, database):
    bus = start().bus()
    publish(bus, range(3))
    publish(bus, ["gone"], "dropped")
    bus.request("DELETE", "queues/dropped")
    assert "in use" in failure("restore", "--in-place", "-D", database)
    bus.daemon.kill()
    assert output("restore", "--in-place", "-D", database) == b"Moved the heads of 1 queue(s) forward.\n"
    bus.daemon.start()
    assert bus.info("dropped") is None
    for queue in ("Q", "dropped", "later"):
        publish(bus, NEW, queue)
        assert told(lines(bus, f"sub/{queue}?seq=8&keep=false")) == ["restored", *NEW]
    assert payloads(bus.read()) == [0, 1, 2, *NEW]
