import signal
from functools import partial

import pymseed

from tests.rig import eventually, is_quiet
from tests.rig.daemon import STEPPED
from tests.rig.hmb import at, payloads
from tests.rig.seedlink import Network, frame, record, write

WLF = "WAVE_GE_WLF"


def test_an_acknowledged_record_outlives_a_kill_and_is_not_stored_again_by_a_feeder_that_repeats_it(network):
    feeder = network.feeder()
    assert "PACKETSIZE:1048576 AUTH WRITE" in feeder.say(frame("ID tester")).answer()
    assert [feeder.write(record(n, version=2 + n % 2)) for n in range(3)] == [0, 1, 2]
    network.daemon.restart()
    feeder = network.feeder()
    assert [feeder.write(record(n)) for n in (2, 3)] == [2, 3]
    again = network.feeder().say(*(write(record(n)) for n in (2, 3, 4)))
    assert [again.answer() for _ in range(3)] == [2, 3, 4]
    first, *others = network.bus.read(WLF, "bson")
    expected = {"type": "MSEED", "topic": "_BHZ_D", "starttime": at(0), "endtime": at(10), "data": record(0)}
    assert (first | expected == first, len(others)) == (True, 4)


def test_a_bad_record_is_refused_alone(start):
    network = Network(start, "--max-queues", 2)
    records = [record(0), b"x" * 512, record(1)[:300], record(0, "GE.A..BHZ"), record(0, "GE.B..BHZ"), record(1)]
    feeder = network.feeder().say(*map(write, records), write(b"bad", "N"), write(record(2), "N"), write(record(3)))
    answers = [feeder.answer() for _ in range(7)]
    assert [answers[n] for n in (0, 3, 5, 6)] == [0, 0, 1, 3]
    assert ["not valid miniSEED" in answers[1], "not valid" in answers[2], "max_queues" in answers[4]] == [True] * 3
    eventually(lambda: "were refused on the DataLink port" in network.daemon.log)


def test_a_record_names_its_kind_and_a_corrupt_name_is_escaped(any_network):
    log = pymseed.MS3Record(reclen=512, encoding=pymseed.DataEncoding.TEXT)
    log.sourceid, log.formatversion = "FDSN:GE_WLF__L_O_G", 2
    log.set_starttime_str(at(0))
    feeder = any_network.feeder()
    assert [feeder.write(each) for each in (*log.generate("booted", "t"), record().replace(b"WLF", b"W$F"))] == [0, 0]
    assert (list(any_network.bus.info(WLF)["topics"]), any_network.bus.info("WAVE_GE_W%24F")["count"]) == (
        ["_LOG_L"],
        1,
    )


def test_what_is_not_datalink_is_closed(launch):
    network = Network(partial(launch, program=STEPPED))
    feeder = network.feeder()
    assert "WRITE" in feeder.ask("ID tester")
    for sent, cause in [
        (b"GET /", b"speaks DataLink"),
        (frame("WRITE x"), b"size"),
        (frame("WRITE x 0 0 A 9999999"), b"1 MB"),
    ]:
        assert cause in network.feeder().say(sent).rest()
    silent, halting = network.feeder(), network.feeder().say(write(record())[:100])
    network.daemon.advance(59)
    assert is_quiet(silent.socket) and is_quiet(halting.socket)
    network.daemon.advance(2)
    assert silent.rest() == halting.rest() == b""
    assert feeder.write(record()) == 0  # it has been silent for as long


def test_writes_that_ask_for_no_answer_are_stored_once_across_an_outage_and_after_a_close(launch, mongod):
    network = Network(launch, "--commit-timeout", 2, database=mongod.url)
    network.bus.make()
    feeder, waiting = network.feeder(), network.feeder()
    assert (feeder.write(record(0)), waiting.write(record(0, "GE.WLF..LHZ"))) == (0, 1)
    mongod.process.send_signal(signal.SIGSTOP)
    try:
        feeder.say(*(write(record(n), "N") for n in range(1, 200)))
        assert "commit_timeout" in waiting.write(record(1, "GE.WLF..LHZ"))
    finally:
        mongod.process.send_signal(signal.SIGCONT)
    feeder.close()
    eventually(lambda: network.bus.get("last/WAVE_GE_WLF/_BHZ_D").json().get("starttime") == at(1990))
    assert payloads(network.bus.read(WLF, "bson", topics=["_BHZ_D"])) == list(map(record, range(200)))


def test_a_feeder_that_begins_again_further_back_stores_nothing_twice(network):
    other = record(0, "GE.APE..BHZ")
    assert [network.feeder().write(record(n)) for n in range(3)] == [0, 1, 2]
    feeder = network.feeder()
    assert [feeder.write(raw) for raw in (other, record(1), record(2), record(3))] == [0, 1, 2, 3]


def test_many_commands_in_one_write_are_each_answered_in_their_order(any_network):
    commands = [frame("ID tester"), frame("NOPE"), frame("ID tester")] * 2000
    feeder = any_network.feeder().say(*commands, write(record(0)), frame("ID tester"), frame("BYE"), write(record(1)))
    assert ["NOPE" in feeder.answer() for _ in commands] == [False, True, False] * 2000
    assert (feeder.answer(), "PACKETSIZE" in feeder.answer(), feeder.rest()) == (0, True, b"")
    assert any_network.bus.info(WLF)["count"] == 1
