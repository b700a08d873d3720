import random
import struct
import warnings

import numpy as np
import pytest
from obspy import UTCDateTime
from obspy.clients.fdsn.header import (
    FDSNBadRequestException,
    FDSNNoDataException,
    FDSNRequestTooLargeException,
)

from tests.rig.fdsn import Centre, joined, of_quality
from tests.rig.hmb import at, message
from tests.rig.seedlink import samples_in, wave
from tests.rig.waves import damaged, noise, waves

T0 = UTCDateTime(at(0))


def test_obspy_gets_the_samples_of_a_window_and_of_a_bulk_request(centre):
    samples = {name: noise(30_000, seed) for seed, name in enumerate(["GE.WLF..HHZ", "GE.WLF.00.HHN", "IU.ANMO..HHZ"])}
    for name, own in samples.items():
        centre.send(*waves(own, at(0), name))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # as about a parameter that the service lacks
        client = centre.obspy()
        (trace,) = client.get_waveforms("GE", "WLF", "", "HH?", T0 + 10, T0 + 20)
        stream = client.get_waveforms_bulk(
            [("GE", "W*", "*", "HHN", T0, T0 + 300), ("IU", "ANMO", "", "*", T0, T0 + 300)]
        )
    assert (trace.id, trace.data.tolist()) == ("GE.WLF..HHZ", samples["GE.WLF..HHZ"][1000:2001].tolist())
    assert [(each.id, np.array_equal(each.data, samples[each.id])) for each in stream] == [
        ("GE.WLF.00.HHN", True),
        ("IU.ANMO..HHZ", True),
    ]
    assert client.get_webservice_version("dataselect") == [1, 1, 0]
    with pytest.raises(FDSNNoDataException):
        client.get_waveforms("GE", "WLF", "", "HHZ", T0 - 20, T0 - 10)
    with pytest.raises(FDSNBadRequestException, match="is before starttime"):
        client.get_waveforms("GE", "WLF", "", "HHZ", T0 + 1, T0)


def test_codes_take_lists_and_wildcards_and_records_come_channel_by_channel(any_centre):
    names = ["GE.APE..BHZ", "GE.WLF..BHN", "GE.WLF..BHZ", "GE.WLF.00.BHZ", "IU.ANMO.10.LHZ"]
    any_centre.send(*(wave(index, name) for index in range(2) for name in reversed(names)))
    for query, expected in {
        "": names,
        "net=GE&sta=WLF&loc=--": names[1:3],
        "network=ge&station=wlf&location=": names[1:3],
        "sta=A*&cha=?HZ": [names[0], names[4]],
        "loc=--,10&cha=BHN, LH*": [names[1], names[4]],
        "loc=??": names[3:],
    }.items():
        assert any_centre.select(query).content == joined(wave(n, name) for name in expected for n in range(2)), query


def test_a_record_goes_out_once_however_many_lines_reach_into_it(any_centre):
    any_centre.send(*(wave(index, name) for index in range(10) for name in ("GE.WLF..BHN", "GE.WLF..BHZ")))
    windows = [("BHZ", 11, 12), ("BHZ", 15, 25), ("BH?", 18, 22), ("BHZ", 70, 70), ("BHN", 55, 56), ("BHN", 58, 59)]
    found = any_centre.bulk(
        "\n".join(f"GE WLF -- {code} {at(start)} {at(end)}" for code, start, end in windows)
    ).content
    records = [found[start : start + 512] for start in range(0, len(found), 512)]
    assert {code: samples_in(*[each for each in records if code in each[:20]])[::100] for code in (b"BHZ", b"BHN")} == {
        b"BHZ": [100, 200, 700],
        b"BHN": [100, 200, 500],
    }


def dated(template, index):
    """Far quicker than packing each record."""
    minutes, second = divmod(10 * index, 60)
    hours, minute = divmod(minutes, 60)
    time = struct.pack(">HBBB", 1 + hours // 24, hours % 24, minute, second)
    times = {"starttime": at(10 * index), "endtime": at(10 * index + 10)}
    return template | times | {"data": template["data"][:22] + time + template["data"][27:]}


@pytest.mark.parametrize("order", ["forwards", "backwards", "shuffled"])
def test_more_records_than_the_server_holds_at_once_come_in_time_order(centre, order):
    template = wave(0, length=4096)
    in_order = [dated(template, index) for index in range(2500)]
    sent = {"forwards": in_order, "backwards": in_order[::-1], "shuffled": random.Random(1).sample(in_order, 2500)}[
        order
    ]
    for start in range(0, 2500, 500):
        centre.send(*sent[start : start + 500])
    assert centre.select().content == joined(in_order)
    assert centre.select(f"start={at(105)}&end={at(20_005)}").content == joined(in_order[10:2001])
    assert centre.spans() == [(at(0), at(24_999.9))]


@pytest.mark.slow
def test_memory_stays_flat_while_a_large_answer_is_read(any_centre):
    template = wave(0, length=4096)
    for start in range(0, 30_000, 1000):
        any_centre.send(*(dated(template, index) for index in range(start, start + 1000)))
    any_centre.daemon.restart()
    assert any_centre.spans() == [(at(0), at(299_999.9))]
    before, most, size = any_centre.daemon.memory_mb(), 0, 0
    with any_centre.daemon.http.stream("GET", "/fdsnws/dataselect/1/query") as response:
        for piece in response.iter_bytes(2**21):
            size, most = size + len(piece), max(most, any_centre.daemon.memory_mb())
    assert (size, most - before < 50) == (30_000 * 4096, True)


def test_a_request_past_the_limit_is_refused_and_a_part_of_it_is_not(launch):
    centre = Centre(launch, "--max-dataselect", 1)
    template = wave(0, length=4096)
    centre.send(*(dated(template, index) for index in range(600)), wave(0, "GE.WLF..LHZ"))
    with pytest.raises(FDSNRequestTooLargeException, match="about 2 MB, and at most 1"):
        centre.obspy().get_waveforms("*", "*", "*", "*", T0, T0 + 86400)
    assert centre.select().headers["Busserver-Error"] == "max_dataselect"
    assert [len(centre.select(each).content) for each in ("cha=LHZ", f"cha=BHZ&end={at(1999)}")] == [512, 200 * 4096]
    line = f"GE WLF -- BHZ {at(0)} {at(1)}\n"
    many = [line * 10_001, line * 40_000, "".join(f"GE {n}* -- BHZ\n" for n in range(1001))]
    assert [centre.bulk(each).status_code for each in [line * 10_000, *many]] == [200, 413, 413, 413]


def test_old_clients_get_version_2_and_others_may_ask_for_3(any_centre):
    stored = [wave(0), wave(1, version=3)]
    any_centre.send(*stored, wave(0, "GE.TOOLONG..BHZ", version=3))
    old, new = (any_centre.select(f"sta=WLF&format={form}").content for form in ("miniseed", "miniseed3"))
    assert old.startswith(stored[0]["data"]) and old[512 + 6] in b"DRQM"
    assert new.startswith(b"MS\x03") and new.endswith(stored[1]["data"])
    assert samples_in(old) == samples_in(new) == list(range(200))
    assert [any_centre.select(f"sta=TOOLONG{more}").status_code for more in ("", "&format=miniseed3")] == [204, 200]


def test_what_is_not_a_whole_record_is_left_out(any_centre):
    bad = [damaged(wave(1), how) for how in ("cut", "two", "junk", "text")]
    inside = wave(1) | {"type": "ENVELOPE", "data": wave(1)}
    any_centre.send(wave(0), *bad, inside, wave(1) | {"type": "OTHER"}, message(0, "WAVE_GE_WLF"), wave(2))
    assert any_centre.select().content == joined([wave(0), wave(2)])
    assert any_centre.spans() == [(at(0), at(9.9)), (at(20), at(29.9))]


def test_quality_and_length_select_stretches(any_centre):
    stretches = [[wave(0)], [wave(2), wave(3), wave(4)], [of_quality(wave(n), "Q") for n in (6, 7)]]
    any_centre.send(*(each for stretch in stretches for each in stretch))
    for query, expected in {
        "quality=q": [2],
        "quality=B": [0, 1, 2],
        "minimumlength=15": [1, 2],
        "longestonly=TRUE": [1],
    }.items():
        assert any_centre.select(query).content == b"".join(joined(stretches[n]) for n in expected), query
    stream = any_centre.obspy().get_waveforms_bulk(
        [("*", "*", "*", "*", T0, T0 + 99)], minimumlength=15.0, longestonly=True
    )
    assert [each.stats.starttime for each in stream] == [T0 + 20]


def test_a_body_may_be_saved_or_typed_in_any_usual_way(any_centre):
    any_centre.send(*map(wave, range(9)))
    clean = "quality=B\nGE WLF -- BHZ 2026-01-01T00:00:21 2026-01-01T00:00:39\n"
    bodies = [
        *(clean.replace("\n", "\r\n").encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le")),
        "\n# one station\n Quality = B\r\rGE\tWLF  --\u00a0BHZ 2026-01-01T00:00:21Z 2026-001T00:00:39.000 # here",
        "ge wlf -- bhz 2026-01-01 00:00:21 2026/01/01 00:00:39",
        "start=1 Jan 2026 00:00:21\nendtime=2026-01-01T01:00:39+01:00\nGE WLF -- BHZ",
    ]
    bodies.append(("#" + "é" * 4075 + "\r\n" + clean).encode("utf-16"))  # it is decoded in pieces
    assert {any_centre.bulk(each).content for each in [clean, *bodies]} == {joined([wave(2), wave(3)])}


def test_a_mistake_is_named_in_fdsns_form(any_centre):
    ask, post = any_centre.select, any_centre.bulk
    for response, status, cause in [
        (ask("nett=GE"), 400, "unknown parameter 'nett'"),
        (ask("net=GE&network=GE"), 400, "network: it is also given as net"),
        (ask("start=yesterday"), 400, "starttime: 'yesterday' is not a time"),
        (ask("sta=<b>"), 400, "station: '<b>' is not a code"),
        (ask("format=sac"), 400, "format: expected miniseed or miniseed3"),
        (ask("quality=X"), 400, "quality: expected any of"),
        (ask("nodata=404"), 404, "no data matches"),
        (post(""), 400, "the body selects nothing"),
        (post(f"\nGE WLF BHZ {at(0)} {at(1)}"), 400, "line 2: expected NET STA LOC CHA START END"),
        (post("GE WLF -- BHZ 01/02/2026 *"), 400, "line 1: starttime: '01/02/2026' is not a time"),
        (post(b"GE W\xe9 -- BHZ"), 400, "line 1: it is not valid UTF-8"),
        (post("net=GE\nGE WLF -- BHZ"), 400, "network: in a POST, codes go in the lines"),
        (any_centre.daemon.http.get("/fdsnws/dataselect/1/querry"), 404, "no such method; this service has query"),
        (any_centre.daemon.http.put("/fdsnws/dataselect/1/query"), 405, "this route takes GET or POST"),
    ]:
        title, found, usage, request, submitted, version = response.text.split("\n\n")
        assert (response.status_code, title.startswith(f"Error {status}: "), found.startswith(cause)) == (
            status,
            True,
            True,
        ), found
        assert usage == f"Usage details are available from {any_centre.daemon.url}/fdsnws/dataselect/1/application.wadl"
        assert request.startswith("Request:\n/fdsnws/") and submitted.startswith("Request Submitted:\n2")
        assert version == "Service version:\n1.1.0\n"
    assert (ask().status_code, ask().content) == (204, b"")


def test_it_works_under_a_prefix_and_beside_a_bus_called_fdsnws(launch):
    centre = Centre(launch, prefix="/bus")
    centre.send(wave(0))
    assert len(centre.obspy().get_waveforms("GE", "WLF", "", "BHZ", T0, T0 + 5)) == 1
    other = centre.daemon.bus("fdsnws")
    other.pub("dataselect/1/query", 7)
    assert other.get("last/dataselect/1/query").json()["data"] == 7
