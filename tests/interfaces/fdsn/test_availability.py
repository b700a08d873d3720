import io
from xml.etree import ElementTree

import obspy
import pytest

from tests.cli import output
from tests.rig import eventually
from tests.rig.daemon import STEPPED
from tests.rig.fdsn import Centre, joined, of_quality
from tests.rig.hmb import at
from tests.rig.seedlink import wave
from tests.rig.waves import noise, waves


def test_spans_are_the_traces_that_obspy_makes_of_the_same_records(centre):
    """The second stretch is 0.4 samples late, which is no gap, and the third 0.6."""
    stretches = [waves(noise(3000), at(start)) for start in (0, 30.004, 60.010, 200)]
    centre.send(*stretches[3], *stretches[0], *stretches[2], *stretches[1])
    traces = obspy.read(io.BytesIO(joined(each for stretch in stretches for each in stretch)))
    spans = centre.spans()
    assert (
        [start for start, _ in spans] == [str(each.stats.starttime) for each in traces] == [at(0), at(60.01), at(200)]
    )
    assert [end for _, end in spans] == [at(59.994), *[str(each.stats.endtime) for each in traces[1:]]]
    (extent,) = centre.rows("extent")
    assert extent[:4] + extent[5:8] + extent[9:] == ["GE", "WLF", "--", "HHZ", "100.0", at(0), at(229.99), "3", "OPEN"]


def test_spans_are_cut_to_the_window_and_merged_as_asked(any_centre):
    twice = waves(noise(100), at(15), "GE.WLF..BHZ", 10)
    sent = [of_quality(each, "D") for each in (wave(0), wave(1), *twice, wave(4))]
    any_centre.send(
        *sent,
        of_quality(wave(5), "Q"),
        *(of_quality(each, "Q") for each in waves(noise(200), at(60), "GE.WLF..BHZ", 20)),
    )
    for query, expected in {
        "": [(0, 19.9), (15, 24.9), (40, 49.9), (50, 59.9), (60, 69.95)],
        f"start={at(22)}&end={at(45)}": [(22, 24.9), (40, 45)],
        "quality=D&merge=overlap": [(0, 24.9), (40, 49.9)],
        "quality=D&merge=overlap&mergegaps=15": [(0, 24.9), (40, 49.9)],
        "quality=D&merge=overlap&mergegaps=15.1": [(0, 49.9)],
        f"start={at(30)}&merge=quality": [(40, 59.9), (60, 69.95)],
        f"start={at(30)}&merge=quality,samplerate": [(40, 69.95)],
        "limit=2": [(0, 19.9), (15, 24.9)],
    }.items():
        assert [row[-2:] for row in any_centre.rows(f"query?{query}")] == [list(map(at, each)) for each in expected], (
            query
        )
    assert [row[4:6] + row[9:10] for row in any_centre.rows("extent?orderby=timespancount")] == [
        ["Q", "10.0", "1"],
        ["Q", "20.0", "1"],
        ["D", "10.0", "3"],
    ]
    posted = any_centre.bulk(
        f"format=request\nGE * * * {at(1)} {at(2)}\nGE WLF -- BHZ {at(41)} {at(42)}", "availability/1/query"
    )
    assert posted.text == f"GE WLF -- BHZ {at(1)} {at(2)}\nGE WLF -- BHZ {at(41)} {at(42)}\n"
    assert any_centre.bulk(posted.text).content == joined([sent[0], sent[3]])
    assert [
        any_centre.availability(f"extent?{each}").status_code for each in ("net=XX", "net=XX&nodata=404", "merge=all")
    ] == [204, 404, 400]


def test_each_form_has_the_same_rows(launch):
    centre = Centre(launch, program=STEPPED)
    centre.send(*(of_quality(wave(n), "D") for n in (0, 2)), of_quality(wave(0), "D") | {"queue": "WAVE_GE_a b|é"})
    now = obspy.UTCDateTime(centre.daemon.time_of_day).strftime("%Y-%m-%dT%H:%M:%SZ")
    source = {"network": "GE", "station": "WLF", "location": "", "channel": "BHZ", "quality": "D", "samplerate": 10.0}
    spans, extents = (centre.availability(f"{method}?format=json").json() for method in ("query", "extent"))
    assert (spans["created"], spans["version"], spans["datasources"][1]["station"]) == (now, 1.0, "a b|é")
    assert spans["datasources"][0] == source | {"timespans": [[at(0), at(9.9)], [at(20), at(29.9)]]}
    assert extents["datasources"][0] == source | {
        "earliest": at(0),
        "latest": at(29.9),
        "updated": now,
        "timespanCount": 2,
        "restriction": "OPEN",
    }
    assert centre.availability("query?format=geocsv&show=latestupdate&merge=quality&sta=a*").text.splitlines() == [
        "#dataset: GeoCSV 2.0",
        "#delimiter: |",
        "#field_unit: unitless|unitless|unitless|unitless|hertz|ISO_8601|ISO_8601|ISO_8601",
        "#field_type: string|string|string|string|float|datetime|datetime|datetime",
        "Network|Station|Location|Channel|SampleRate|Earliest|Latest|Updated",
        f"GE|a%20b%7C%C3%A9||BHZ|10.0|{at(0)}|{at(9.9)}|{now}",
    ]
    heading = centre.availability("extent").text.splitlines()[0].split()
    assert (
        " ".join(heading)
        == "#Network Station Location Channel Quality SampleRate Earliest Latest Updated TimeSpans Restriction"
    )
    centre.daemon.advance(5)
    centre.send(wave(0, "AA.NEW..BHZ"))
    assert [[row[1] for row in centre.rows(f"extent?orderby=latestupdate{end}")] for end in ("", "_desc")] == [
        ["WLF", "a%20b%7C%C3%A9", "NEW"],
        ["NEW", "WLF", "a%20b%7C%C3%A9"],
    ]
    described = ElementTree.fromstring(centre.availability("application.wadl").content)
    assert {"query", "extent", "extentauth"} < {each.get("path") for each in described.iterfind(".//{*}resource")}
    assert centre.availability("version").text == "1.0.0"


def test_it_follows_filled_holes_drops_and_restarts(centre):
    centre.send(wave(0, seq=0), wave(2, seq=2), wave(4, seq=4))
    assert len(centre.spans()) == 3
    centre.send(wave(1, seq=1))
    assert centre.spans() == [(at(0), at(29.9)), (at(40), at(49.9))]
    centre.daemon.restart()
    centre.send(wave(3, seq=3))
    assert centre.spans() == [(at(0), at(49.9))]
    centre.bus.request("DELETE", "queues/WAVE_GE_WLF")
    assert centre.spans() == []
    centre.send(wave(7))
    assert (centre.spans(), centre.select().content) == ([(at(70), at(79.9))], wave(7)["data"])


@pytest.mark.parametrize("stations", [1, 103])
def test_spans_begin_with_what_retention_has_left(start, stations):
    centre = Centre(start, "--max-age", "100s", program=STEPPED)
    names = [f"GE.S{n:03}..BH{code}" for n in range(stations) for code in "NZ"]
    centre.send(*(wave(index, name) for index in (0, 2, 3) for name in names))
    centre.daemon.advance(60)
    centre.send(*(wave(index, name) for index in (4, 5) for name in names))
    assert len(centre.spans()) == 2 * len(names)
    centre.daemon.advance(45)
    centre.daemon.advance_until(
        lambda: (
            {each["count"] for name, each in centre.bus.get("info").json()["queue"].items() if name.startswith("WAVE")}
            == {4}
        )
    )
    assert centre.spans() == [(at(40), at(59.9))] * len(names)
    centre.daemon.advance(60)
    centre.daemon.advance_until(lambda: centre.spans() == [])


def test_a_channel_with_more_gaps_than_the_index_keeps_is_listed_exactly(any_centre):
    any_centre.send(*(wave(2 * index) for index in range(1300)))
    assert any_centre.spans() == [(at(20 * index), at(20 * index + 9.9)) for index in range(1300)]
    assert any_centre.rows("extent")[0][9] == "1300"
    assert any_centre.select("minimumlength=15").status_code == 204
    assert any_centre.select("minimumlength=5").content == joined(wave(2 * index) for index in range(1300))


def test_an_extent_does_not_count_gaps_that_have_been_filled_or_lie_outside_its_window(any_centre):
    any_centre.send(*map(wave, range(0, 2400, 2)))
    assert any_centre.rows(f"extent?start={at(100)}&end={at(195)}")[0][9] == "5"
    any_centre.send(*map(wave, range(1, 2000, 2)))
    assert any_centre.rows("extent")[0][9] == "200"
    any_centre.send(*map(wave, range(2399, 2000, -2)))
    assert any_centre.rows("extent")[0][9] == "1"


def test_an_extent_that_would_read_too_much_has_the_count_of_the_index(any_centre):
    any_centre.send(*map(wave, range(0, 2400, 2)))
    any_centre.send(wave(1, seq=60_000))
    assert any_centre.rows("extent")[0][9] == "1201"


def test_the_index_is_stored_so_that_a_start_reads_only_what_is_new(start):
    centre = Centre(start, program=STEPPED)
    centre.send(*map(wave, range(200)))
    published = centre.daemon.metric("busserver_published_messages_total")
    centre.daemon.advance(30)
    eventually(lambda: centre.daemon.metric("busserver_published_messages_total") == published + 1)
    centre.send(wave(200), wave(300))
    centre.daemon.restart()
    assert centre.spans() == [(at(0), at(2009.9)), (at(3000), at(3009.9))]
    centre.bus.request("DELETE", "queues/WAVE_GE_WLF")
    centre.send(*(wave(n) for n in range(400, 402)))
    centre.daemon.restart()
    assert centre.spans() == [(at(4000), at(4019.9))]


def test_a_span_goes_on_across_a_restore(launch, tmp_path):
    centre = Centre(launch, program=STEPPED)
    centre.send(*map(wave, range(200)))
    centre.daemon.advance(30)
    eventually(lambda: centre.daemon.metric("busserver_published_messages_total") == 201)
    centre.send(wave(200))
    output("backup", centre.daemon.url, tmp_path / "backup")
    output("restore", tmp_path / "backup", "-D", f"sqlite://{tmp_path}/new.db", "--skip", 10**9)
    restored = Centre(launch, database="sqlite://new.db")
    assert restored.spans() == [(at(0), at(2009.9))]
    restored.send(wave(201))
    assert (restored.spans(), restored.select().content) == ([(at(0), at(2019.9))], joined(map(wave, range(202))))
