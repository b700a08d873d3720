import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.miniseed.decoding import Segment
from busserver.miniseed.records import read_record
from busserver.miniseed.traces import Trace
from tests.rig.hmb import at, message
from tests.rig.seedlink import wave
from tests.rig.waves import damaged, noise, waves

WLF = "waveforms/WAVE_GE_WLF"


def picture(bus, **query):
    response = bus.get(WLF, params=query)
    assert response.status_code == 200, response.text
    return response.json()


def test_each_column_has_its_lowest_and_highest_sample_and_a_gap_is_a_gap(bus):
    late, other = wave(1), wave(0, "GE.WLF..BHN", version=3)
    bus.send(
        wave(0), other, message("a note", "WAVE_GE_WLF", starttime=at(5)), late, wave(3), late, wave(4), form="bson"
    )
    found = picture(bus, span="50s", width=5)
    assert [found["starttime"], found["endtime"], found["damaged"]] == [at(0), at(50), []]
    north, vertical = found["traces"]
    assert [north["topic"], north["low"], north["gaps"]] == ["_BHN_D", [0, None, None, None, None], []]
    assert [vertical["low"], vertical["high"]] == [[0, 100, None, 300, 400], [99, 199, None, 399, 499]]
    assert [vertical["gaps"], vertical["rate"]] == [[[at(20), at(30)]], 10]
    (close,) = picture(bus, starttime=at(1), endtime=at(1.2), width=4, topics="*Z_D")["traces"]
    assert [close["low"], close["samples"], close["gaps"]] == [[10, None, 11, None], 2, []]


@pytest.mark.parametrize("place", [3, -1])
@pytest.mark.parametrize("how", ["bit", "cut", "two", "junk", "text"])
def test_a_damaged_record_is_marked_and_skipped(any_bus, how, place):
    records = waves(noise(3000), at(0))
    bad = records[place] = damaged(records[place], how)
    any_bus.send(*records, form="bson")
    found, seq = picture(any_bus), records.index(bad)
    assert [(each["seq"], each["starttime"]) for each in found["damaged"]] == [(seq, bad["starttime"])]
    assert found["traces"][0]["gaps"] == [[bad["starttime"], bad["endtime"]]] * (place == 3)
    assert any_bus.get(f"{WLF}/mseed").content == b"".join(each["data"] for each in records if each is not bad)
    good, broken = any_bus.get(f"{WLF}/headers?seq=0,{seq},999").json()["records"]
    assert [good["id"], good["rate"], good["length"], "STEIM" in good["encoding"].upper()] == [
        "GE.WLF..HHZ",
        100,
        512,
        True,
    ]
    assert broken == {"seq": seq, "error": found["damaged"][0]["error"]}


def test_a_day_at_100_hz_is_right_and_holds_nobody_up(launch):
    bus, samples = launch("--no-fsync").bus(), noise(8_640_000).cumsum()
    records = waves(samples, at(0))
    for start in range(0, len(records), 5000):
        bus.send(*records[start : start + 5000], form="bson")
    answered = 0
    with ThreadPoolExecutor() as pool:
        day = pool.submit(picture, bus, span="1d", width=1000)
        while not day.done():
            answered += bus.get("features").is_success
            time.sleep(0.001)
    (trace,) = day.result()["traces"]
    columns = samples.reshape(1000, -1)
    assert [trace["low"], trace["high"], trace["gaps"]] == [columns.min(1).tolist(), columns.max(1).tolist(), []]
    assert answered > 5


@pytest.mark.parametrize(
    "query, cause",
    [
        ("?width=5000", "width"),
        ("?span=0", "span"),
        ("?starttime=2100-01-01", "starttime"),
        ("/mseed?endtime=01/02/2026", "endtime"),
        ("?filter={", "filter"),
        ("/headers?seq=x", "seq"),
    ],
)
def test_a_bad_parameter_is_named(any_bus, query, cause):
    assert any_bus.get(WLF).status_code == 404
    any_bus.send(wave(0), form="bson")
    response = any_bus.get(WLF + query)
    assert (response.status_code, response.text.partition(":")[0]) == (400, cause)


@given(
    st.lists(st.tuples(st.integers(-50, 120), st.lists(st.integers(-9, 9), min_size=1, max_size=60)), max_size=4),
    st.integers(1, 200),
)
def test_thinning_agrees_with_placing_each_sample(pieces, width):
    trace, columns = Trace(0, 100 * 10**6, width), [[] for _ in range(width)]
    for second, samples in pieces:
        trace.add(Segment(second * 10**6, 1.0, np.array(samples, dtype=np.int32)))
        for when, sample in enumerate(samples, second):
            if 0 <= when < 100:
                columns[when * width // 100].append(sample)
    assert trace.columns() == tuple([extreme(each, default=None) for each in columns] for extreme in (min, max))
    assert trace.samples == sum(map(len, columns))


def test_a_late_record_does_not_move_the_view_and_a_gap_at_its_edge_is_a_gap(bus):
    north = [wave(n, "GE.WLF..BHN") for n in range(100, 110)]
    bus.send(wave(100), *north, wave(108), wave(109), wave(100, "GE.WLF..BHE"), wave(0), form="bson")
    found = picture(bus, span="50s")
    assert [found["endtime"], found["latest"]] == [at(1100)] * 2
    assert [(each["topic"], each["samples"], each["gaps"]) for each in found["traces"]] == [
        ("_BHE_D", 0, []),
        ("_BHN_D", 500, []),
        ("_BHZ_D", 200, [[at(1050), at(1080)]]),
    ]
    (inside,) = picture(bus, starttime=at(1020), endtime=at(1030), topics="*Z_D")["traces"]
    assert [inside["samples"], inside["gaps"]] == [0, [[at(1020), at(1030)]]]


def test_records_that_do_not_say_their_length_are_all_drawn(any_bus):
    file = Path(obspy.__file__).parent / "io/mseed/tests/data/bizarre/mseed_no_blkt_1000.mseed"
    halves = [(raw := file.read_bytes())[: len(raw) // 2], raw[len(raw) // 2 :]]
    any_bus.send(*(read_record(each).fields() | {"queue": "WAVE_GE_WLF"} for each in halves), form="bson")
    assert picture(any_bus)["traces"][0]["samples"] == obspy.read(file)[0].stats.npts
