import signal

from tests.rig import eventually
from tests.rig.hmb import message
from tests.rig.work import Group

from . import failure, output, run, spawn


def test_a_command_gets_each_job_as_its_input(any_bus):
    any_bus.send(message("$(text)", topic="a b"), message({"n": 1}), message(b"\0"), form="bson")
    script = 'echo "$MESSAGE_SEQ.$MESSAGE_ATTEMPT $MESSAGE_TOPIC"; cat'
    printed = output("work", any_bus.url, "Q", "g", "--no-keep", "--", "sh", "-c", script)
    assert printed == b'0.1 a b\n$(text)\n1.1 \n{"n":1}\n2.1 \n\0'
    assert Group(any_bus).figures("done") == [3]


def test_a_job_that_fails_comes_again_and_then_is_dead(any_bus):
    any_bus.fill(2)
    result = run("work", any_bus.url, "Q", "g", "--no-keep", "--attempts", 2, "--", "grep", "1")
    assert (result.returncode, result.stdout) == (0, b"1\n")
    assert b"job 0, attempt 2: the command ended with status 1" in result.stderr
    assert Group(any_bus).figures("done", "dead") == [1, 1]


def test_a_command_that_is_missing_costs_no_attempt(any_bus):
    assert "no such program" in failure("work", any_bus.url, "Q", "g", "--", "./nothing.sh")
    assert any_bus.get("groups").json() == {"groups": []}


def test_sigterm_lets_the_job_in_hand_finish(any_bus, tmp_path):
    any_bus.fill(2)
    script = "touch begun; until [ -e go ]; do sleep 0.05; done"
    with spawn("work", any_bus.url, "Q", "g", "--", "sh", "-c", script, cwd=tmp_path) as worker:
        eventually((tmp_path / "begun").exists)
        worker.send_signal(signal.SIGTERM)
        (tmp_path / "go").touch()
        assert worker.wait(20) == 0
    assert Group(any_bus).figures("done", "leases", "lag") == [1, 0, 1]


def test_a_script_that_cannot_start_uses_no_attempt(any_bus, tmp_path):
    (script := tmp_path / "crlf.sh").write_bytes(b"#!/bin/sh\r\ntrue\r\n")
    script.chmod(0o755)
    any_bus.fill(1)
    assert "CRLF" in failure("work", any_bus.url, "Q", "g", "--", script)
    assert Group(any_bus).take() == [(0, 1)]
