import json
import os
import pty

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.cli import failure, output, run, spawn
from tests.rig import eventually
from tests.rig.daemon import STEPPED
from tests.rig.health import feed, health, packet, verdicts
from tests.rig.hmb import message
from tests.rig.users import bearer, user

WLF = "WAVE_GE_WLF"


@pytest.fixture
def stepped(start):
    """A bus on each store."""
    return start(program=STEPPED).bus()


@pytest.fixture
def any_stepped(launch):
    return launch(program=STEPPED).bus()


def published(bus):
    return bus.daemon.metric("busserver_published_messages_total")


def test_a_feeder_that_stops_is_late_and_then_silent_and_its_outage_is_no_pace(stepped):
    feed(stepped, 1, 5)
    assert health(stepped)["verdict"] == "unknown"
    feed(stepped, 4, 5)
    assert health(stepped) | {"topics": None} == {
        "verdict": "ok", "reason": "it is on time", "pace": 5, "age": 0, "delay": None, "faults": [], "topics": None,
    }  # fmt: skip
    for seconds, verdict in [(30, "ok"), (1, "late"), (79, "late"), (1, "silent"), (86_400 * 3, "silent")]:
        stepped.daemon.advance(seconds)
        assert verdicts(stepped) == {"Q": verdict}
    assert health(stepped)["reason"] == "nothing has arrived for 3 days, and its usual pace is 5 s"
    feed(stepped, 2, 5)
    assert [health(stepped)[key] for key in ("verdict", "pace")] == ["ok", 5]


def test_numbers_that_jump_and_batches_do_not_make_a_pace(any_stepped):
    for batch in range(5):
        any_stepped.daemon.advance(599)
        for part in range(4):
            any_stepped.daemon.advance(0.25)
            any_stepped.send(message(0, seq=100_000 * batch + 1000 * part))
    any_stepped.daemon.advance(590)
    assert [health(any_stepped)[key] for key in ("verdict", "pace")] == ["ok", 599.25]


def test_a_restart_forgets_no_pace_although_retention_has_taken_every_message(start):
    bus = start("--max-age", "2m", program=STEPPED).bus()
    feed(bus, 5, 5, "Q/a", "Q/b")
    bus.daemon.advance(60)
    eventually(lambda: published(bus) == 11)
    bus.daemon.advance(200)
    bus.daemon.advance_until(lambda: bus.info()["count"] == 0)
    before = health(bus)
    bus.daemon.restart()
    assert (health(bus), before["verdict"], before["topics"]["b"]["pace"]) == (before, "silent", 5)


def test_a_server_that_was_killed_early_learns_the_pace_from_the_log(stepped):
    feed(stepped, 5, 5, "Q/a")
    stepped.daemon.restart()
    stepped.daemon.advance(1000)
    found = health(stepped)
    assert (found["verdict"], found["pace"], found["topics"]["a"]["pace"], found["age"]) == ("silent", 5, 5, 1000)


def test_a_steady_feed_and_an_idle_server_write_nothing_and_a_dropped_queue_leaves_nothing(any_stepped):
    bus = any_stepped
    feed(bus, 4, 60)
    bus.daemon.advance(60)
    eventually(lambda: published(bus) == 5)
    bus.pub("Q", 0)
    feed(bus, 10, 60)
    for _ in range(5):
        bus.daemon.advance(3600)
        assert verdicts(bus) == {"Q": "silent"}
    assert published(bus) == 16
    bus.request("DELETE", "queues/Q")
    bus.pub("Q", 0)
    assert verdicts(bus) == {"Q": "unknown"}
    bus.daemon.restart()
    assert verdicts(bus) == {"Q": "unknown"}


def test_one_dead_channel_is_the_stations_fault_also_after_a_restart(stepped):
    stepped.send(packet(stepped, "_BHZ_D"), packet(stepped, "_BHN_D"))
    assert verdicts(stepped) == {WLF: "ok"}
    stepped.daemon.advance(3600)
    stepped.send(*(packet(stepped, "_BHN_D", old=old) for old in range(3590, -1, -10)))
    for _ in range(2):
        found = health(stepped, WLF)
        assert (found["verdict"], found["faults"], found["topics"]["_BHN_D"]["verdict"]) == ("silent", ["_BHZ_D"], "ok")
        assert found["reason"] == "_BHZ_D: nothing has arrived for 60 min, and its usual pace is 10 s"
        stepped.daemon.restart()
    stepped.request("DELETE", f"last/{WLF}/_BHZ_D")  # the channel is retired
    assert verdicts(stepped) == {WLF: "ok"}


def test_old_data_and_a_wrong_clock_are_faults_and_a_backfill_is_not(any_stepped):
    bus = any_stepped
    bus.send(
        packet(bus, station="OLD", old=86_400), packet(bus, station="FILL"), packet(bus, station="FILL", old=86_400)
    )
    bus.send(packet(bus), packet(bus, old=-20 * 365 * 86_400))
    assert verdicts(bus) == {"WAVE_GE_FILL": "ok", "WAVE_GE_OLD": "delayed", WLF: "ahead"}
    assert [health(bus, "WAVE_GE_OLD")[key] for key in ("delay", "reason")] == [
        86_400,
        "_BHZ_D: its newest data was 24 h old when it arrived",
    ]
    assert health(bus, WLF)["reason"] == "_BHZ_D: its last record is dated 20 years ahead"
    bus.send(packet(bus, old=-1))
    assert [health(bus, WLF)[key] for key in ("verdict", "delay")] == ["ok", -1]


@pytest.mark.parametrize(("old", "lasts"), [(86_400, 4000), (86_400, 10), (1800, 500)])
def test_a_backfill_between_long_records_is_no_fault_until_the_live_data_is_late(any_stepped, old, lasts):
    bus = any_stepped
    bus.send(packet(bus, "_VHZ_D", old=2, lasts=4000))
    bus.daemon.advance(1800)
    bus.send(packet(bus, "_VHZ_D", old=old + 2, lasts=lasts))
    bus.daemon.advance(2000)
    assert [health(bus, WLF)[key] for key in ("verdict", "delay", "pace")] == ["ok", 2, 4000]
    bus.daemon.advance(13_000)
    bus.send(packet(bus, "_VHZ_D", old=86_400, lasts=lasts))
    assert [health(bus, WLF)[key] for key in ("verdict", "delay")] == ["delayed", 16_802]


def test_a_restart_finds_the_live_data_behind_a_long_backfill(stepped):
    bus, day = stepped, 86_400
    bus.send(packet(bus, "_BHN_D"), packet(bus, "_BHN_D", old=day))
    bus.daemon.advance(7200)
    bus.send(packet(bus, old=-20 * 365 * day), packet(bus, old=12), packet(bus, old=2))
    bus.send(packet(bus, "_VHZ_D", old=3, lasts=4000), packet(bus, "_VHZ_D", old=day, lasts=4000))
    bus.daemon.advance(5)
    bus.send(*(packet(bus, topic, old=day - 10 * n) for n in range(1500) for topic in ("_BHZ_D", "_BHE_D")))
    for _ in range(2):
        assert {topic: (each["verdict"], each["delay"]) for topic, each in health(bus, WLF)["topics"].items()} == {
            "_BHE_D": ("delayed", day - 14_990),
            "_BHN_D": ("silent", 0),
            "_BHZ_D": ("ok", 2),
            "_VHZ_D": ("ok", 3),
        }
        bus.daemon.restart()


def test_a_log_is_no_fault_and_does_not_hide_one(any_stepped):
    bus, logs = any_stepped, ("_LOG_L", "_LOG_D", "_ACE_T")
    for _ in range(5):
        bus.daemon.advance(10)
        bus.send(packet(bus), *(packet(bus, topic, station, lasts=0) for topic in logs for station in ("WLF", "LOGS")))
    bus.daemon.advance(7200)
    bus.send(packet(bus))
    assert verdicts(bus) == {"WAVE_GE_LOGS": "unknown", WLF: "ok"}
    bus.daemon.advance(7200)
    bus.send(*(packet(bus, topic, lasts=0) for topic in (*logs, "_BHZ_D")))
    assert [health(bus, WLF)[key] for key in ("verdict", "age", "faults")] == ["silent", 7200, ["_BHZ_D"]]


def test_a_steady_topic_that_stops_is_a_fault_of_any_queue_unless_that_has_very_many(any_stepped):
    feed(any_stepped, 5, 5, "Q/cellar", "Q/roof")
    feed(any_stepped, 8, 5, "Q/roof")
    assert [health(any_stepped)[key] for key in ("verdict", "faults")] == ["late", ["cellar"]]
    any_stepped.send(*(message(0, topic=f"user{n}") for n in range(1000)))
    assert [health(any_stepped)[key] for key in ("verdict", "topics", "more_topics")] == ["ok", {}, True]


def test_prometheus_gets_the_same_with_names_as_text(any_stepped):
    bus, name = any_stepped, 'a"} 1 \\'
    bus.send(packet(bus, old=7200), message(0, name, topic=name))
    bus.daemon.advance(3)

    def samples(**options):
        families = text_string_to_metric_families(bus.get("health", **options).text)
        return {
            (each.name, *list(each.labels.values())[1:]): each.value for family in families for each in family.samples
        }

    assert samples(headers={"Accept": "application/openmetrics-text;version=1.0.0,text/plain;version=0.0.4;q=0.5"}) == {
        ("busserver_queue_fault", WLF, "delayed"): 1,
        ("busserver_queue_fault", name, "unknown"): 0,
        ("busserver_queue_pace_seconds", WLF): 10,
        ("busserver_queue_age_seconds", WLF): 3,
        ("busserver_queue_age_seconds", name): 3,
        ("busserver_queue_delay_seconds", WLF): 7200,
    }
    with_topics = samples(params={"format": "prometheus", "topics": "true"})
    assert with_topics["busserver_topic_fault", WLF, "_BHZ_D", "delayed"] == 1
    assert with_topics["busserver_topic_age_seconds", name, name] == 3


def test_a_caller_sees_only_what_it_may_read(launch):
    daemon = launch(config=user("root", admin=True) + user("narrow", read=["demo/a"]))
    root, narrow = (daemon.bus("demo", **bearer(name)) for name in ("root", "narrow"))
    root.send(message(0, "a"), message(0, "b"))
    assert (list(verdicts(root)), list(verdicts(narrow))) == (["a", "b"], ["a"])
    assert [root.get(f"health?queue={name}").status_code for name in ("none", "busserver.paces", "")] == [404, 400, 400]


def test_info_shows_it_and_keeps_its_columns_for_scripts(any_stepped):
    bus = any_stepped
    bus.send(packet(bus, old=7200), message(0, "a\u202eb"))
    plain = run("info", bus.url)
    assert plain.stdout.splitlines()[0].endswith(b"END\tTOPICS")
    assert plain.stderr == b"Warning: 1 of 2 queues is at fault; --health says why\n"
    assert output("info", bus.url, "--health").decode().splitlines() == [
        "QUEUE\tHEALTH\tPACE\tAGE\tDELAY\tREASON",
        f"{WLF}\tdelayed\t10.0\t0.0\t7200.0\t_BHZ_D: its newest data was 2 h old when it arrived",
        "a\\u202eb\tunknown\t-\t0.0\t-\tit has no pace yet",
    ]
    assert output("info", bus.url, "--health", "--queue", WLF).splitlines()[1].startswith(b"_BHZ_D\tdelayed")
    assert json.loads(output("info", bus.url, "--health", "--json")) == bus.get("health").json()
    assert "queue not found" in failure("info", bus.url, "--health", "--queue", "none")
    screen, terminal = pty.openpty()
    with spawn("info", bus.url, stdout=terminal, env=os.environ | {"COLUMNS": "200"}):
        shown = bytearray()
        eventually(lambda: shown.extend(os.read(screen, 9999)) or b"delayed" in shown)
    os.close(screen), os.close(terminal)
    assert b"HEALTH" in shown


def test_a_backup_has_the_paces(launch, tmp_path):
    bus = launch("--max-age", "2m", program=STEPPED).bus()
    feed(bus, 5, 5, "Q/a")
    bus.daemon.advance(200)
    eventually(lambda: published(bus) == 6)
    bus.daemon.advance_until(lambda: bus.info()["count"] == 0)
    output("backup", bus.daemon.url, tmp_path / "backup")
    output("restore", tmp_path / "backup", "-D", f"sqlite://{tmp_path}/new.db", "--skip", 1000)
    found = health(launch(database="sqlite://new.db").bus(bus.name))
    assert (found["pace"], found["topics"]["a"]["pace"]) == (5, 5)
