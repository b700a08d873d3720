import json
import os
import pty
import signal

import pymseed
import pytest

from tests.rig.hmb import at, message, seqs

from . import failure, output, run, spawn


def received(*arguments):
    return [json.loads(line) for line in output("recv", *arguments).splitlines()]


def test_it_prints_what_sub_would(any_bus):
    any_bus.send(*(message({"n": n, "b": b"\0", "c": "\x1b\x9b"}, topic="ab"[n % 2]) for n in range(5)), form="bson")
    assert received(any_bus.url, "Q", "--since", "1h", "--no-keep") == any_bus.read()
    assert seqs(
        received(any_bus.url, "Q", "--seq", 0, "--endseq", 3, "--topics", "a", "--filter", '{"data.n": {"$gt": 0}}')
    ) == [2]
    assert seqs(received(any_bus.url, "Q", "none", "--last", "--no-keep")) == [3, 4]
    assert output("recv", any_bus.url, "Q", "--seq", -2, "--no-keep").isascii()


def test_raw_writes_payloads(any_bus):
    any_bus.send(message(b"\0\1"), message("text"), message({"a": 1}), message(), form="bson")
    assert output("recv", any_bus.url, "Q", "--seq", 0, "--no-keep", "--raw") == b'\0\1text\n{"a":1}\n'


def test_a_closed_pipe_ends_it_quietly(any_bus):
    any_bus.send(*(message("x" * 1000) for _ in range(500)))
    with spawn("recv", any_bus.url, "Q", "--seq", 0) as reader:
        reader.stdout.readline()
        reader.stdout.close()
        assert (reader.wait(), reader.stderr.read()) == (0, b"")


def test_a_closed_pipe_ends_it_while_the_queue_is_quiet(any_bus):
    any_bus.fill(1)
    with spawn("recv", any_bus.url, "Q", "--seq", 0) as reader:
        reader.stdout.readline()
        reader.stdout.close()
        try:
            assert (reader.wait(10), reader.stderr.read()) == (0, b"")
        finally:
            reader.kill()


def test_a_state_file_resumes_three_queues(any_bus, tmp_path):  # field faults 3, 5 and 7
    command = [any_bus.url, "A", "B", "C", "--state", tmp_path / "state"]
    any_bus.fill(2, "A")
    assert received(*command, "--no-keep") == []
    any_bus.send(message(queue="A"), message(queue="B"))
    with spawn("recv", *command) as reader:
        assert sorted(json.loads(reader.stdout.readline())["seq"] for _ in range(2)) == [0, 2]
        reader.send_signal(signal.SIGINT)
        assert (reader.wait(), reader.stderr.read()) == (130, b"")
    any_bus.send(message(queue="A"), message(queue="B"), message(queue="C"))
    any_bus.request("DELETE", "queues/C")
    result = run("recv", *command, "--no-keep")
    assert sorted(seqs(map(json.loads, result.stdout.splitlines()))) == [1, 3]
    assert b"queue 'C': messages 0 to 0 are gone" in result.stderr
    assert "beyond the head" in failure("recv", any_bus.daemon.bus().url, *command[1:])
    (tmp_path / "state").write_text("[]")
    assert "not a state file" in failure("recv", *command)


def test_info_is_a_table_or_json(any_bus):
    any_bus.fill(2, "a b")
    assert output("info", any_bus.url).splitlines()[-1].split(b"\t")[:4] == [b"a b", b"0", b"2", b"2"]
    assert json.loads(output("info", any_bus.url, "--json")) == any_bus.get("info").json()


def records(version):
    record = pymseed.MS3Record(reclen=512, encoding=pymseed.DataEncoding.INT32)
    record.sourceid, record.samprate, record.formatversion = "FDSN:GE_WLF_00_B_H_Z", 10, version
    record.set_starttime_str(at(0))
    return list(record.generate(list(range(1000)), "i"))


def samples(raw):
    return [n for record in pymseed.MS3Record.from_buffer(raw, unpack_data=True) for n in record.datasamples.tolist()]


@pytest.mark.parametrize("version", [2, 3])
def test_a_miniseed_window_comes_back_as_its_records(any_bus, version):
    sent = records(version)
    output("send", any_bus.url, "--mseed", input=b"".join(sent))
    first, second, third, *_ = stored = any_bus.read("WAVE_GE_WLF", "bson")
    assert (first["type"], first["topic"], first["starttime"], first["endtime"]) == (
        "MSEED",
        "00_BHZ_D",
        at(0),
        second["starttime"],
    )
    assert [each["data"] for each in stored] == sent
    window = ["recv", any_bus.url, "WAVE_GE_WLF", "--starttime", second["starttime"], "--endtime", third["starttime"]]
    assert output(*window, "--raw") == output(*window, "--mseed", version) == sent[1] + sent[2]
    converted = output(*window, "--mseed", 5 - version)
    assert (pymseed.MS3Record.parse(converted).formatversion, samples(converted)) == (
        5 - version,
        samples(sent[1] + sent[2]),
    )


@pytest.mark.parametrize("cut", [20, 300])
def test_a_miniseed_file_that_is_cut_short_is_reported(any_bus, cut):
    line = failure("send", any_bus.url, "--mseed", input=b"".join(records(2))[: 1024 + cut])
    assert "record 3: not valid miniSEED" in line and "2 messages were stored" in line


def test_exec_saves_the_position_after_each_success(any_bus, tmp_path):  # field fault 71
    any_bus.send(*(message(n, topic="$(false)") for n in range(5)))
    flags = [any_bus.url, "Q", "--seq", 0, "--no-keep", "--raw", "--state", tmp_path / "state", "--exec"]
    failed = run("recv", *flags, 'test "$MESSAGE_SEQ $MESSAGE_TOPIC" != "2 \\$(false)" && cat')
    assert (failed.returncode, failed.stdout, b"message 2: the command ended" in failed.stderr) == (1, b"0\n1\n", True)
    interrupted = run("recv", *flags, "cat; kill -INT $PPID")
    assert (interrupted.returncode, interrupted.stdout) == (130, b"2\n")
    assert (output("recv", *flags, "cat", "--limit", 1), output("recv", *flags, "cat")) == (b"3\n", b"4\n")


def test_a_pattern_with_a_state_file_misses_no_queue_that_appears_between_runs(any_bus, tmp_path):
    flags = [any_bus.url, "--pattern", "GE_*", "--since", "1ms", "--no-keep", "--state", tmp_path / "state"]
    any_bus.fill(1, "GE_A")
    assert received(*flags) == []
    any_bus.send(message(queue="GE_A"), message(queue="GE_B"), message(queue="CH_A"))
    assert sorted((each["queue"], each["seq"]) for each in received(*flags)) == [("GE_A", 1), ("GE_B", 0)]
    assert received(*flags) == []


def test_a_store_that_was_replaced_is_noticed(launch, tmp_path):  # field fault 59
    bus = launch(database="memory://").bus()
    bus.fill(5)
    bus.fill(1, "R")
    flags = [bus.url, "Q", "--seq", 0, "--no-keep", "--state", tmp_path / "state"]
    assert (len(received(*flags)), len(received(*flags, "R"))) == (5, 1)
    bus.daemon.restart()
    bus.fill(8)
    bus.fill(1, "R")
    assert "replaced or restored" in (line := failure("recv", *flags)) and f"remove {tmp_path}/state" in line


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        (["q"], "queue 'q': it does not exist yet"),
        (["Q*"], "--pattern"),
        (["--pattern", "X*"], "no queue matches 'X*'"),
        (["Q", "--topics", "+/updated"], "the wildcards are * and ?"),
        (["Q", "--starttime", "2021-01-01"], "--since"),
        (["T", "--starttime", "2021-01-01", "--endtime", "2021-01-02"], "--no-keep"),
    ],
)
def test_it_says_why_nothing_may_come(any_bus, arguments, warning):  # field faults 58, 62 and 72
    any_bus.send(message(), message(queue="T", starttime="2020-01-01"))
    with spawn("recv", any_bus.url, *arguments) as reader:
        line = reader.stderr.readline().decode()
        reader.kill()
    assert line.startswith("Warning: ") and warning in line


def test_it_says_on_a_terminal_when_the_server_is_away(launch):
    bus = launch().bus()
    bus.fill(1)
    screen, terminal = pty.openpty()
    with spawn("recv", bus.url, "Q", "--seq", 0, stderr=terminal) as reader, open(screen, "rb") as display:
        reader.stdout.readline()
        bus.daemon.restart()
        lines = [display.readline(), display.readline()]
        reader.kill()
    os.close(terminal)
    assert [line[:18] for line in lines] == [b"The server is away", b"The server is back"]


@pytest.mark.parametrize("prefix", ["", "/bus"])
def test_info_on_a_server_lists_its_buses(launch, prefix):
    daemon = launch(prefix=prefix)
    daemon.bus("demo").send(message(), message(), message(queue="R"))
    assert [line.split("\t")[:3] for line in output("info", daemon.url).decode().splitlines()] == [
        ["BUS", "QUEUES", "MESSAGES"],
        ["demo", "2", "3"],
    ]
    assert b"has no queues" in run("info", f"{daemon.url}/dmeo").stderr
