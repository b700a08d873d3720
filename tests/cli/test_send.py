import gzip
import json
import os
import pty
import signal
from functools import partial

import click
import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.cli import main
from busserver.core.errors import Invalid
from busserver.inputs.sources import JsonSource, TextSource
from tests.rig import eventually, free_port
from tests.rig.hmb import at, message, payloads

from . import failure, output, run, spawn

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text()
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])


def parsed(raw, size, as_text=False):
    chunks = (raw[at : at + size] for at in range(0, len(raw), size))
    read, warn = partial(next, chunks, b""), [].append
    return TextSource(read, None, warn) if as_text else JsonSource(read, None, False, warn)


@given(
    st.lists(values, max_size=4),
    st.booleans(),
    st.sampled_from([None, 1]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    encodings,
    st.integers(1, 40),
)
def test_json_gives_the_same_values_however_it_is_saved_and_cut(items, as_array, indent, newline, encoding, size):
    parts = [items] if as_array else [[each] if isinstance(each, list) else each for each in items]
    text = "\n".join(json.dumps(part, indent=indent, ensure_ascii=False) for part in parts).replace("\n", newline)
    assert list(parsed(text.encode(encoding), size)) == items


@given(
    st.lists(st.text("aé \t😀", min_size=1).filter(str.strip)),
    st.sampled_from(["\n", "\r\n", "\r", "\n \n"]),
    encodings,
    st.integers(1, 9),
)
def test_text_gives_the_same_lines_however_it_is_saved_and_cut(lines, newline, encoding, size):
    assert list(parsed(newline.join(lines).encode(encoding), size, as_text=True)) == lines


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize(
    ("raw", "good", "line"),
    [
        (b"1\n2\n{x}\n4", 2, 3),
        (b"[1,\n2\n3]", 2, 3),
        (b"[1,\n]", 1, 2),
        (b"[1, 2", 2, 1),
        (b'1\n\n"\xff"\n', 1, 3),
        (b"1\n2026-01-01 up\n", 1, 2),
        (b"1\nNaN", 1, 2),
        (b"1\n[1, 2 oops\n", 3, 2),
        (b"1\n404 500 not found\n", 1, 2),
    ],
)
def test_a_fault_is_found_at_its_line_after_the_good_values(raw, good, line, size):
    source, found = parsed(raw, size), []
    with pytest.raises(Invalid):
        found.extend(source)
    assert (len(found), source.place) == (good, f"line {line}")


def test_files_and_standard_input_are_published_in_order(any_bus, tmp_path):
    (tmp_path / "a.json").write_bytes('[{"a": "ü"}, 2]'.encode("utf-16"))
    output("send", any_bus.url, "Q", tmp_path / "a.json", "-", "--topic", "t", "--type", "X", input=b"3\n")
    output("send", any_bus.url, "Q", "--text", "--encoding", "cp1252", input="€4\r\n".encode("cp1252"))
    assert payloads(any_bus.read()) == [{"a": "ü"}, 2, 3, "€4"]
    assert (any_bus.read()[0]["topic"], any_bus.read()[0]["type"]) == ("t", "X")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [("{oops}", "invalid JSON"), ("1" * 30, "64 bits"), ('{"a":' * 70 + "1" + "}" * 70, "max_nesting")],
)
def test_a_bad_line_is_reported_with_its_place_and_what_was_stored(any_bus, tmp_path, bad, cause):
    (tmp_path / "in").write_text(f"0\n1\n\n2\n{bad}\n4\n")
    line = failure("send", any_bus.url, "Q", tmp_path / "in")
    assert f"{tmp_path}/in, line 5: " in line and cause in line and "3 messages were stored before it" in line
    assert payloads(any_bus.read()) == [0, 1, 2]


def test_failures_are_one_line(any_bus):
    assert "cannot reach" in failure("send", f"127.0.0.1:{free_port()}/demo", "Q")
    assert "No such file" in failure("send", any_bus.url, "Q", "nowhere\x1b")
    assert "name a server and a bus" in failure("recv", any_bus.daemon.url, "Q")
    assert "utf-16-le" in failure("send", any_bus.url, "Q", "--text", "--encoding", "utf-16", input=b"abcde\n")
    assert "queue" in failure("send", any_bus.url, "a/b")


def test_a_pipe_is_published_as_it_arrives_until_ctrl_c(any_bus):
    with spawn("send", any_bus.url, "Q", "--text") as sender:
        for count in (1, 2):
            sender.stdin.write(b"a\n")
            sender.stdin.flush()
            eventually(lambda count=count: (any_bus.info() or {}).get("count") == count)
        sender.send_signal(signal.SIGINT)
        assert sender.wait() == 130  # it may not have had the last answer yet
        assert sender.stderr.read() in (
            b"Interrupted: 2 messages were stored\n",
            b"Interrupted: 1 message was stored, and up to 1 more may be\n",
        )


def test_a_large_array_is_sent_in_flat_memory_with_progress(launch, tmp_path):
    bus = launch("--no-fsync").bus()
    element = json.dumps({"text": "x" * 10_000})
    (tmp_path / "large").write_text("[" + ",".join([element] * 15_000) + "]")
    screen, terminal = pty.openpty()
    sender = spawn("send", bus.url, "Q", tmp_path / "large", stderr=terminal, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    shown, peak = b"", 0
    with (
        sender,
        open(screen, "rb", buffering=0) as display,
        pytest.raises(OSError),
    ):  # raised when the command has ended
        while True:
            shown += display.read(4096)
            with open(f"/proc/{sender.pid}/status") as status:
                peak = max([peak, *(int(line.split()[1]) for line in status if line.startswith("VmHWM"))])
    assert (sender.returncode, bus.info()["endseq"], b"Stored" in shown) == (0, 15_000, True)
    assert 0 < peak < 130 * 1024


def test_lines_of_arrays_and_of_columns_are_not_spread_in_silence(any_bus, tmp_path):  # field fault 69
    arrays, columns = b"[1,5.1]\n[2,4.2]\n", b"1\t2\t3\n4\t5\t6\n"
    (tmp_path / "a.JSONL.gz").write_bytes(gzip.compress(arrays[:8]) + gzip.compress(arrays[8:]))
    assert run("send", any_bus.url, "Q", "--lines", input=arrays).stderr == b""
    assert run("send", any_bus.url, "Q", tmp_path / "a.JSONL.gz").stderr == b""
    assert "--text or --csv); 0 messages" in failure("send", any_bus.url, "Q", "--lines", input=columns)
    assert "--text or --csv); 0 messages" in failure("send", any_bus.url, "Q", input=b"404 500 not found\n")
    assert "0 messages" in failure("send", any_bus.url, "Q", input=b"[1,2] oops\n")
    assert payloads(any_bus.read()) == [[1, 5.1], [2, 4.2]] * 2
    for text, advice in ((arrays, b"--lines"), (columns, b"--csv")):
        result = run("send", any_bus.url, "R", input=text)
        assert (result.returncode, result.stderr.count(b"\n"), advice in result.stderr) == (0, 1, True)
    assert any_bus.info("R")["count"] == 10


def test_a_stray_byte_is_replaced_and_each_other_fault_has_its_own_advice(any_bus, tmp_path):  # field fault 70
    result = run("send", any_bus.url, "Q", "--text", input=b"a\nb\xff\nc\n")
    assert (payloads(any_bus.read()), b"line 2: a byte" in result.stderr) == (["a", "b\ufffd", "c"], True)
    assert "cut short" in failure("send", any_bus.url, "Q", input=gzip.compress(b"1\n" * 9)[:-4])
    assert "save it as CSV" in failure("send", any_bus.url, "Q", "--csv", input=b"PK\x03\x04\xff")
    (tmp_path / "settings").write_bytes("port = 0\n# Zürich".encode("cp1252"))
    assert "line 2 is not valid UTF-8; save the file as UTF-8" in failure("serve", "--config", tmp_path / "settings")


def test_messages_are_copied_without_being_wrapped(any_bus):
    sent = [message({"a": 1}, topic="t", starttime=at(0), scMessageType=3), message(b"\0\1", "W", type="MSEED")]
    any_bus.send(*sent, form="bson")
    printed, copy = output("recv", any_bus.url, "Q", "W", "--seq", 0, "--no-keep"), any_bus.daemon.bus()
    gap = b'{"type": "GAP", "gap": {}}\n'
    assert b"not whole" in run("send", copy.url, "--messages", input=gap + printed).stderr
    output("send", copy.url, "ALL", "--messages", input=printed)
    for name in "QW":
        assert [each | {"sender": 0} for each in copy.read(name, "bson")] == [
            any_bus.read(name, "bson")[0] | {"sender": 0}
        ]
    assert sorted(each["type"] for each in copy.read("ALL")) == ["MSEED", "T"]
    assert "expected a message" in failure("send", copy.url, "Q", "--messages", input=b'{"mag": 1}')


def test_every_flag_has_help():
    flags = [(name, each) for name, command in main.commands.items() for each in command.params]
    assert [(name, each.name) for name, each in flags if isinstance(each, click.Option) and not each.help] == []
