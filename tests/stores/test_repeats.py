"""The bus that serves SeedLink keeps one of each waveform record."""

import random
from concurrent.futures import ThreadPoolExecutor

import pymseed
import pytest

from busserver.miniseed.records import read_record
from tests.cli import run
from tests.rig import eventually
from tests.rig.hmb import at, message, payloads, seqs
from tests.rig.seedlink import Network, record, wave, write

WLF = "WAVE_GE_WLF"
IN_2046 = 20 * 365 * 8640


def stored(bus, queue=WLF):
    return payloads(bus.read(queue, "bson"))


def numbers_of(bus, *messages, **headers):
    headers |= {"Prefer": "return=representation"}
    return bus.open(form="bson").send(*messages, headers=headers).json()["seq"]


def log_record(text):
    log = pymseed.MS3Record(reclen=512, encoding=pymseed.DataEncoding.TEXT)
    log.sourceid, log.formatversion = "FDSN:GE_WLF__L_O_G", 2
    log.set_starttime_str(at(0))
    return next(iter(log.generate(text, "t")))


def test_a_file_that_is_sent_again_or_has_grown_adds_only_what_is_new(start, tmp_path):
    network, file = Network(start), tmp_path / "day.mseed"
    records = [log_record("booted"), *map(record, range(300))]
    for count, said in [(200, b""), (200, b"Skipped 200 record(s)"), (301, b"Skipped 200 record(s)")]:
        file.write_bytes(b"".join(records[:count]))
        result = run("send", network.bus.url, "--mseed", file)
        assert (result.returncode, result.stderr.partition(b" that")[0]) == (0, said)
    assert (stored(network.bus), network.daemon.metric("busserver_repeated_records_total")) == (records, 400)
    assert network.feeder().write(records[0]) == 0  # DataLink calls it a log, and `send` data


def test_a_feeder_that_sends_hours_again_record_by_record_is_told_where_each_is(start):
    network = Network(start)
    network.send(*map(wave, range(3000)))
    network.daemon.restart()
    feeder, again = network.feeder(), [0, 1, 1023, 1024, 1500, 3000, 7, 2999, 3000]
    assert [feeder.write(record(n)) for n in again] == again
    assert network.bus.info(WLF)["count"] == 3001


def test_the_number_in_the_header_does_not_count_and_the_samples_do(start):
    feeder = Network(start).feeder()
    renumbered, other_samples = b"123456" + record(0)[6:], record(0, samples=99)
    writes = [
        record(0),
        renumbered,
        other_samples,
        record(0, "GE.WLF..BHN"),
        record(0, version=3),
        record(0, version=3),
    ]
    writes += [log_record("one"), log_record("two"), log_record("one"), other_samples]
    feeder.say(*map(write, writes))
    assert [feeder.answer() for _ in writes] == [0, 0, 1, 2, 3, 3, 4, 5, 4, 1]


def test_a_retry_with_a_key_is_given_the_same_numbers(start):
    bus = Network(start).bus
    bus.send(wave(0), wave(1), form="bson")
    batch = [wave(1), wave(2), message("text", WLF), wave(0), wave(2), wave(3), message("text", WLF)]
    assert [numbers_of(bus, *batch, **{"Idempotency-Key": "k"}) for _ in range(2)] == [[1, 2, 3, 0, 2, 4, 5]] * 2


def test_own_numbers_other_messages_and_other_buses_are_as_ever(start):
    network = Network(start)
    not_a_record = wave(0) | {"data": b"x" * 512}
    network.send(wave(0), wave(0, seq=5), wave(0, seq=5), not_a_record, not_a_record, wave(1, seq=9), wave(1))
    other = network.daemon.bus()
    other.send(wave(0), wave(0), form="bson")
    assert (seqs(network.bus.read(WLF)), seqs(other.read(WLF))) == ([0, 5, 6, 7, 9], [0, 1])


def test_a_record_that_has_been_dropped_is_stored_again(start):
    bus = Network(start).bus
    bus.send(wave(0), wave(1), form="bson")
    bus.request("DELETE", f"queues/{WLF}")
    assert numbers_of(bus, wave(1), wave(0), wave(1)) == [2, 3, 2]


def test_after_a_back_fill_and_a_restart_a_long_queue_is_still_known(start):
    network = Network(start)
    network.send(*map(wave, range(10, 6000)))
    network.send(wave(0))
    network.daemon.restart()
    assert numbers_of(network.bus, wave(5999), wave(6000), wave(3000), wave(1), wave(0)) == [
        5989,
        5991,
        2990,
        5992,
        5990,
    ]


@pytest.mark.parametrize("seed", range(2))
def test_any_order_with_wrong_clocks_and_restarts_keeps_the_first_of_each(start, seed):
    network, chance, expected = Network(start), random.Random(seed), {}
    names, latest = ["GE.WLF..BHZ", "GE.WLF..LHZ", "GE.WLF.00.BHZ", "GE.APE..BHZ"], 0
    for turn in range(60):
        latest += chance.randrange(30)
        choices = [latest, latest + 1, chance.randint(0, latest), IN_2046 + chance.randrange(5), -IN_2046]
        picked = [(chance.choice(choices), chance.choice(names)) for _ in range(chance.choice([1, 3, 40]))]
        batch = [read_record(dated(*each)).fields() for each in picked]
        numbers = []
        for each in batch:
            own = expected.setdefault(each["queue"], {})
            numbers.append(own.setdefault(each["data"], len(own)))
        assert numbers_of(network.bus, *batch) == numbers
        if turn % 25 == 24:
            network.daemon.restart()
    assert {name: stored(network.bus, name) for name in expected} == {name: list(own) for name, own in expected.items()}


def dated(index, name):
    """The samples of record 0, at another's time."""
    header = pymseed.MS3Record.parse(record(0, name), unpack_data=True)
    samples = header.datasamples.tolist()
    header.set_starttime_str(at(10 * index))
    return next(iter(header.generate(samples, "i")))


def test_servers_that_race_store_each_once_even_one_that_does_not_serve_seedlink(launch, services):
    store = services("replica")
    store.wipe()
    buses = [Network(launch, database=store.url).bus, launch(database=store.url).bus("wave")]
    names = ["GE.WLF..BHZ", "GE.WLF..LHZ", "GE.APE..BHZ"]

    def feed(bus):
        return [numbers_of(bus, *[wave(n, name) for name in names]) for n in range(60)]

    with ThreadPoolExecutor() as pool:
        one, other = pool.map(feed, buses)
    assert one == other == [[2 * n, 2 * n + 1, n] for n in range(60)]
    eventually(lambda: buses[0].info(WLF)["count"] == 120)
