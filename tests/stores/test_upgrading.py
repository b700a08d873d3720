"""From format 1, as the first release itself writes it. `tests/released` has the files that never change."""

import os
import resource
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import httpx
import pytest

from tests.rig import eventually
from tests.rig.daemon import BUSSERVER, HURRIED
from tests.rig.hmb import at, message, payloads, seqs

MB = 2**20
QUEUES = [f"S{n}" for n in range(12)]
PATIENT = ("--commit-timeout", 25)  # the first release makes a collection for each queue, which is slow


def fill(bus, rounds):
    """Runs of many sizes, holes, a fill, tombstones and many topics."""
    for round in range(rounds):
        bus.send(
            *(
                message(bytes(200), queue, topic=f"t{round}.{n}", starttime=at(100 * round + n))
                for queue in QUEUES
                for n in range(100)
            ),
            form="bson",
        )
    bus.send(message("jump", "S0", seq=10**6), message(None, "S1", topic="t0.0", type="TOMBSTONE"))
    bus.send(message("fill", "S0", seq=10**5, topic="fill", starttime=at(-5)))


def observe(bus):
    queues = bus.get("info").json()["queue"]
    return {
        "info": {
            name: [each[key] for key in ("startseq", "endseq", "count", "topics")] for name, each in queues.items()
        },
        "messages": {name: bus.get(f"sub/{name}?seq=0&keep=false&arrival=true").text for name in queues},
        "state": {name: bus.get(f"last/{name}").json() for name in queues},
        "windows": [seqs(bus.read("S0", starttime=at(start), endtime=at(start + 9))) for start in (-9, 150)],
    }


@pytest.fixture
def stopped(start, old):
    """A first-release server that has stored something and stopped, and what it showed. It starts as ours."""

    def stopped(rounds):
        daemon = start("--no-fsync", *PATIENT, **old)
        fill(daemon.bus("demo"), rounds)
        seen = observe(daemon.bus("demo"))
        daemon.close()
        daemon.popen = {}
        return daemon, seen

    return stopped


def test_a_conversion_that_is_killed_again_and_again_ends_whole(stopped):
    daemon, seen = stopped(rounds=6)
    (daemon.folder / "die").write_text("within a conversion")  # the timed kills below may all come too late
    command = [*HURRIED, "serve", "-P", "0", "-D", daemon.database]
    assert subprocess.run(command, cwd=daemon.folder, capture_output=True, timeout=30).returncode == -signal.SIGKILL
    for attempt in count():
        lines = daemon.log.count("converting")
        daemon.begin_start()
        eventually(lambda lines=lines: daemon.log.count("converting") > lines or daemon.log.count("started") > 1)
        time.sleep(0.01 * (3**attempt - 1))
        daemon.kill()
        daemon.process.stdout.close()
        if "converted" in daemon.log or daemon.log.count("started") > 1:
            break
    daemon.start()
    assert observe(daemon.bus("demo")) == seen


def test_a_conversion_tells_systemd_of_its_progress(stopped, tmp_path):
    daemon, _ = stopped(rounds=1)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{daemon.port}")
        daemon.popen = {"env": os.environ | {"NOTIFY_SOCKET": f"@{daemon.port}"}}
        daemon.start()
        notices = list(iter(lambda: systemd.recv(1000).decode(), "READY=1"))
    assert (notices[0].startswith("STATUS=converting"), "\nEXTEND_TIMEOUT_USEC=" in notices[0]) == (True, True)
    assert notices[-1].startswith("STATUS=converted")


@pytest.mark.parametrize("flags", [(), ("--max-age", "1s")], ids=["retained", "expired"])
def test_a_key_of_the_first_release_still_makes_a_repeat_safe(start, old, flags):
    def send(bus):
        batch = message(0), message(1, "R"), message(2)
        assert bus.open().send(*batch, headers={"Idempotency-Key": "k"}).status_code == 204
        return bus.pub("Q", 3, headers={"Idempotency-Key": "k"})["seq"]

    daemon = start(*flags, **old)
    assert send(daemon.bus("demo")) == 2
    eventually(lambda: not flags or daemon.bus("demo").info()["count"] == 0)
    daemon.close()
    bus = start().bus("demo")
    assert (send(bus), bus.info()["endseq"], bus.info("R")["endseq"]) == (2, 3, 1)


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_without_room_the_conversion_says_so_and_changes_nothing(stopped, database, old, tmp_path):
    daemon, seen = stopped(rounds=3)
    limit = (tmp_path / "bus.db").stat().st_size + MB // 2
    result = subprocess.run(
        [*BUSSERVER, "serve", "-P", "0", "-D", database],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
        timeout=30,
    )
    assert (result.returncode, "MB of free space" in result.stderr) == (1, True), result.stderr
    daemon.popen = old
    daemon.start()
    assert observe(daemon.bus("demo")) == seen


@pytest.mark.parametrize("database", ["replica"], indirect=True)
def test_servers_that_start_together_convert_once(stopped, start):
    _, seen = stopped(rounds=5)
    with ThreadPoolExecutor(3) as pool:
        daemons = list(pool.map(lambda _: start(), range(3)))
    assert sum("converting" in daemon.log for daemon in daemons) > 1
    assert [observe(daemon.bus("demo")) == seen for daemon in daemons] == [True] * 3


@pytest.mark.parametrize("database", ["replica"], indirect=True)
def test_a_first_release_server_that_still_runs_loses_nothing_that_it_acknowledges(start, old):
    first, done, acknowledged = start(*PATIENT, **old).bus("demo"), threading.Event(), []
    fill(first, 2)
    first.daemon.flags += ["--commit-timeout", "4"]
    first.daemon.restart()

    def publish(queue_of):
        for n in count():
            if done.is_set():
                return
            with suppress(httpx.TransportError):
                if (answer := first.post(f"pub/{queue_of(n)}", str(n))).status_code == 200:
                    acknowledged.append((queue_of(n), answer.json()["seq"], n))

    with ThreadPoolExecutor(3) as pool:
        publishers = [pool.submit(publish, name) for name in (lambda n: "S0", lambda n: "S11", "new{}".format)]
        try:
            eventually(lambda: len(acknowledged) > 20)
            bus = start().bus("demo")
            assert [first.post(f"pub/{queue}", "0").status_code for queue in ("S0", "newest")] == [503, 503]
        finally:
            done.set()
        assert [each.result() for each in publishers] == [None] * 3
    first.daemon.kill()
    first.daemon.log_file.write_text("")  # it has reported the fence as a fault
    queues = {queue for queue, _, _ in acknowledged}
    stored = {(queue, each["seq"], each["data"]) for queue in queues for each in bus.read(queue)}
    assert set(acknowledged) <= stored


@pytest.mark.parametrize("database", ["replica"], indirect=True)
def test_a_bus_of_format_1_that_appears_later_is_converted(start, old):
    daemon, first = start(), start(**old)
    daemon.process.send_signal(signal.SIGSTOP)
    first.bus("later").fill(3)
    first.close()
    daemon.process.send_signal(signal.SIGCONT)
    eventually(lambda: "converted the bus later" in daemon.log)
    assert payloads(daemon.bus("later").read()) == [0, 1, 2]
