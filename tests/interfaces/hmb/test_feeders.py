"""Feeders that restart, and that send what they should not."""

import struct

import bson
import pytest

from tests.rig.hmb import at, message, payloads, seqs
from tests.rig.users import bearer, user


def record(seq, second, **fields):
    return message(second, seq=seq, starttime=at(second), endtime=at(second + 10), **fields)


@pytest.mark.parametrize("together", [True, False])
def test_a_feeder_that_restarts_below_its_first_number_goes_to_the_head(bus, together):  # field fault 54
    bus.send(record(1000, 0), record(1001, 10))
    live = bus.open({"Q": {}})
    again = [record(0, 20, topic="Z"), record(1, 20, topic="N"), record(2, 19, topic="E"), record(3, 30, topic="Z")]
    for some in [again] if together else zip(again):
        bus.send(*some)
    assert seqs(live.take(4)) == [1002, 1003, 1004, 1005]
    bus.send(*again[1:])  # a retry
    assert seqs(bus.read()) == list(range(1000, 1006))


def test_neither_a_wrong_clock_nor_a_clash_misleads_that(bus):
    bus.send(record(1000, 0), message(seq=1001, starttime="2211-01-01"))
    bus.send(record(0, 20))
    bus.send(record(0, 0, queue="R"), record(500, 900, queue="R"), record(0, 900, queue="R"), record(1, 1, queue="R"))
    assert (seqs(bus.read()), seqs(bus.read("R"))) == ([1000, 1001, 1002], [0, 1, 500, 501])


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    ("timed", "seq", "second", "stored_at"),
    [
        (True, 1950, 9000, 1950),
        (True, 1500, 500, 1500),
        (True, 5, 500, 5),
        (True, 1500, 1010, 2001),
        (False, 1500, 0, 1500),
        (False, 999, 0, 2001),
    ],
)
def test_a_hole_far_back_is_filled_only_by_what_is_late(bus, together, timed, seq, second, stored_at):
    make = record if timed else lambda seq, second: message(second, seq=seq)
    messages = [make(1000, 1), make(2000, 1000), make(seq, second)]
    for some in [messages] if together else zip(messages):
        bus.send(*some)
    assert [each["seq"] for each in bus.read() if each["data"] == second] == [stored_at]


def latin_1(fields):
    """The BSON of these, with each ~ as the byte of Ü."""
    return bson.encode(fields).replace(b"~", b"\xdc")


def test_latin_1_in_bson_is_read_and_other_bytes_stay(bus):  # field fault 55
    data = {"n~": ["M~N", {"é": bson.Code("~")}], "big": bson.Int64(1), "raw": b"\xdc"}
    session = bus.open(form="bson")
    assert bus.post(f"send/{session.sid}", bson.encode(message(0)) + latin_1(message(data, topic="~"))).is_success
    _, second = bus.read(form="bson")
    assert second["data"] == {"nÜ": ["MÜN", {"é": bson.Code("Ü")}], "big": 1, "raw": b"\xdc"}
    assert (second["topic"], type(second["data"]["big"])) == ("Ü", bson.Int64)
    broken = latin_1(message("~")).replace(struct.pack("<i", 2) + b"\xdc", struct.pack("<i", 9) + b"\xdc")
    assert "invalid BSON" in bus.post(f"send/{session.sid}", broken).text


def test_a_corrupt_station_is_escaped_granted_logged_and_counted(launch):
    daemon = launch(config=user("admin", admin=True) + user("feeder", write=["demo/WAVE_*", "!demo/*%2F*"]))
    bus, admin = daemon.bus("demo", **bearer("feeder")), daemon.bus("demo", **bearer("admin"))
    stations = ["OK", "AB$", "A,B", "A\x01B", "M~N", "A\0"]
    body = b"".join(latin_1(message(b"x", f"WAVE_XX_{each}", type="MSEED", topic="_\nZ_D")) for each in stations)
    assert bus.post(f"send/{bus.open(form='bson').sid}", body).status_code == 204
    for name in ["OK", "AB%24", "A%2CB", "A%01B", "MÜN", "A%00"]:
        assert [(each["queue"], each["topic"]) for each in admin.read(f"WAVE_XX_{name}")] == [
            (f"WAVE_XX_{name}", "_%0AZ_D")
        ]
    assert bus.open().send(message(0, "WAVE_A/B", type="MSEED")).status_code == 403
    assert bus.open().send(message(0, "WAVE_A$")).status_code == 400
    totals = [
        daemon.metric(f"busserver_{each}_messages_total", **bearer("admin")) for each in ("escaped", "transcoded")
    ]
    assert (totals, "was escaped" in daemon.log, "read as Latin-1" in daemon.log) == ([6, 1], True, True)


def test_a_sender_can_ask_for_its_numbers_also_in_a_repeat(start):
    bus = start().bus()
    bus.fill(3, "R")
    batch = [message(0), message(1, "R"), message(2), message(3, "R")]
    headers = {"Prefer": "return=representation", "Idempotency-Key": "k"}
    for _ in range(2):
        assert bus.open().send(*batch, headers=headers).json() == {"seq": [0, 3, 1, 4]}
        bus.daemon.restart()
    assert payloads(bus.read()) == [0, 2]
    assert bus.open().send(message(seq=9), headers=headers).status_code == 204
