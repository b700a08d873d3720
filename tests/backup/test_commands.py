"""`busserver backup` and `busserver restore`: their flags, and what they refuse."""

import gzip
import os
import pty
import stat
import time

import pytest

from tests.cli import failure, output, run, spawn
from tests.rig.hmb import message, payloads
from tests.rig.users import bearer, user

from . import back_up, restore


def test_one_bus_goes_through_a_pipe_into_a_store_that_has_another(launch, start, database):
    source, target = launch(database="memory://"), start()
    for name in ("backup", "left"):
        source.bus(name).fill(3)
    target.bus("there").fill(2)
    content = output("backup", source.bus("backup").url, "-")
    assert "in use" in failure("restore", "-", "-D", database, input=content)
    target.kill()
    assert b"Restored 1 bus(es), 1 queue(s) and 3 message(s)" in output("restore", "-", "-D", database, input=content)
    assert "has the bus 'backup' already" in failure("restore", "-", "-D", database, input=content)
    target.start()
    assert [payloads(target.bus(name).read()) for name in ("backup", "there")] == [[0, 1, 2], [0, 1]]
    assert [target.bus(name).pub("new", 0)["seq"] > 0 for name in ("backup", "there", "left")] == [True, False, False]
    assert "bus not found" in failure("backup", source.bus("none").url, "-")


def test_a_name_that_another_program_has_is_refused_before_anything_is_restored(launch, mongod):
    source = launch()
    for name in ("aaa", "taken"):
        source.bus(name).fill(1)
    mongod.client["taken"]["things"].insert_one({})
    assert "another program's database" in failure("restore", back_up(source), "-D", mongod.url)
    assert launch(database=mongod.url).http.get("/buses").json()["buses"] == []


def test_a_server_of_a_cluster_keeps_a_restore_out(launch, services, any_bus, tmp_path):
    services("replica").wipe()
    launch(database=services("replica").url)
    any_bus.fill(1)
    output("backup", any_bus.url, tmp_path / "file")
    assert "in use" in failure("restore", tmp_path / "file", "-D", services("replica").url)


def test_it_needs_an_admin_and_its_time_outlives_a_restart(launch, tmp_path):
    daemon = launch(config=user("ann", admin=True) + user("bob", read=["*/*"]))
    daemon.bus(**bearer("ann")).fill(1)
    file, began = tmp_path / "file", int(time.time())
    assert "admin" in failure("backup", daemon.url, file, "--token", "bob") and not list(tmp_path.glob("file*"))
    assert "No space left" in failure("backup", daemon.url, "/dev/full", "--token", "ann")
    assert daemon.metric("busserver_last_backup_timestamp_seconds", **bearer("ann")) == 0
    output("backup", daemon.url, file, "--token", "ann")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    daemon.restart()
    assert began <= daemon.metric("busserver_last_backup_timestamp_seconds", **bearer("ann")) <= time.time()


def test_an_empty_server_has_a_backup_too(start, go_back):
    daemon = start()
    file = back_up(daemon)
    lost = daemon.bus("demo").pub("Q", 0)["seq"]
    go_back(daemon, file)
    assert daemon.http.get("/buses").json()["buses"] == []
    assert daemon.bus("demo").pub("Q", 0)["seq"] > lost


def test_a_file_that_is_not_whole_is_refused_by_name_before_anything_is_written(launch, tmp_path):
    daemon = launch()
    daemon.bus().send(*(message(os.urandom(100_000)) for _ in range(30)), form="bson")
    content = back_up(daemon).read_bytes()
    for cause, wrong in (
        ("it is empty", b""),
        ("cut short", content[:-1]),
        ("wrong checksum", content[:-2000] + bytes([content[-2000] ^ 1]) + content[-1999:]),
        ("not a backup", gzip.compress(content)),
        ("backup format 2", content.replace(b"0001", b"0002", 1)),
        ("SQLite database", (tmp_path / "bus.db").read_bytes()),
    ):
        (tmp_path / "wrong").write_bytes(wrong)
        line = failure("restore", tmp_path / "wrong", "-D", f"sqlite://{tmp_path}/new.db")
        assert (f"{tmp_path}/wrong: " in line, cause in line, list(tmp_path.glob("new.db*"))) == (True, True, []), line
    assert b"The backup is whole" in output("restore", "--check", "-", input=content)


@pytest.mark.parametrize(
    "arguments", [(), ("file",), ("file", "--in-place", "-D", "x"), ("file", "-D", "x", "--exact", "--skip", 5)]
)
def test_flags_that_do_not_fit_are_refused(arguments):
    assert run("restore", *arguments).returncode == 2


def test_a_terminal_shows_progress(any_bus, tmp_path):
    any_bus.fill(3)  # and its announcement
    for label, arguments in (
        (b"Saved 4 messages", ("backup", any_bus.url, tmp_path / "file")),
        (b"Restoring 4 messages", ("restore", tmp_path / "file", "-D", f"sqlite://{tmp_path}/new.db")),
    ):
        ours, theirs = pty.openpty()
        with spawn(*arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as command:
            assert command.wait() == 0
            assert label in os.read(ours, 2**16)
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize("earlier", ["1.1"], indirect=True)
def test_an_older_server_is_named(launch, earlier):
    assert "makes no backups" in failure("backup", launch(**earlier).url, "-")


def test_skip_moves_each_head_by_that_much(launch, tmp_path):
    bus = launch().bus()
    bus.fill(3)
    restore(back_up(bus.daemon), f"sqlite://{tmp_path}/new.db", "--skip", 1000)
    bus = launch(database="sqlite://new.db").bus(bus.name)
    assert [bus.pub(queue, 0)["seq"] for queue in ("Q", "new")] == [1003, 1000]


def test_an_export_by_recv_says_what_it_leaves_out(any_bus):  # field fault 83
    any_bus.fill(1)
    any_bus.request("DELETE", "queues/Q")
    any_bus.send(message(b"record", type="MSEED"), message({"a": [b"\0"]}), message(b"\1"), form="bson")
    _, state, binary = run("recv", any_bus.url, "Q", "--seq", 0, "--no-keep").stderr.decode().splitlines()
    assert "state that is older than retention" in state and "message 2: binary data" in binary
    assert run("recv", any_bus.url, "Q", "--seq", 1, "--no-keep", "--raw").stderr == b""
