import json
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
