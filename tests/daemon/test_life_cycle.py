import os
import resource
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import httpx
import pytest

from tests.rig import PATIENCE, eventually
from tests.rig.hmb import message, payloads

pytestmark = pytest.mark.cold_start


def test_sigterm_commits_ends_streams_and_exits_cleanly(start):
    daemon = start()
    bus, acknowledged = daemon.bus("demo"), []
    bus.send(message("x" * 9_000_000, "large"))

    def publish(name):
        with suppress(httpx.TransportError):
            for n in count():
                if bus.post("pub/Q", json=[name, n]).status_code != 200:
                    return
                acknowledged.append([name, n])

    stalled = daemon.get_raw("/demo/sub/large?seq=0", receive_buffer=4096)
    with (
        stalled,
        bus.stream(bus.open({"quiet": {"wait": True}}).path("stream")) as stream,
        ThreadPoolExecutor(4) as pool,
    ):
        pool.map(publish, range(4))
        eventually(lambda: len(acknowledged) > 50)
        daemon.process.terminate()
        assert (daemon.process.wait(10), stream.read()) == (0, b"{}\n")
    daemon.start()
    assert sorted(payloads(bus.read())) == sorted(acknowledged)


def test_sigterm_does_not_wait_for_a_stalled_database(launch, mongod):
    daemon = launch(database=mongod.url)
    for n in range(2):
        daemon.bus("demo").pub("Q", n)
    mongod.pause()
    try:
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(daemon.bus("demo").post, "pub/Q", "1")
            eventually(lambda: daemon.metric("busserver_pending_bytes"))
            daemon.process.terminate()
            assert (daemon.process.wait(15), waiting.result().status_code) == (0, 503)
    finally:
        mongod.resume()


def test_it_raises_its_descriptor_limit_and_tells_systemd(launch):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0busserver-test-{os.getpid()}")
        systemd.settimeout(PATIENCE)
        daemon = launch(
            env=os.environ | {"NOTIFY_SOCKET": f"@busserver-test-{os.getpid()}", "BUSSERVER_MAX_AEG": "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, hard)),
        )
        assert systemd.recv(99) == b"READY=1"
        assert resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE) == (hard, hard)
        assert "did you mean BUSSERVER_MAX_AGE" in daemon.log
        daemon.close()
        assert systemd.recv(99) == b"STOPPING=1"


def test_metrics_count_without_naming_anything_and_polls_are_not_logged(start):
    daemon = start()
    bus = daemon.bus("private")
    bus.fill(3, "hidden")
    bus.read("hidden")
    bus.post("pub/Q?bad=1", "1")
    expected = {
        "published_messages_total": 3,
        "delivered_messages_total": 3,
        "commit_seconds_count": 1,
        'refusals_total{status="400"}': 1,
    }
    assert {name: daemon.metric(f"busserver_{name}") for name in expected} == expected
    assert daemon.metric("busserver_stored_bytes") > 100
    page = daemon.http.get("/metrics").text
    assert ("private" in page, "hidden" in page, daemon.log.count("\n")) == (False, False, 1)


def test_a_stall_shows_in_the_loops_lag(launch):
    daemon = launch()
    before = daemon.metric("busserver_loop_lag_seconds_sum")
    daemon.process.send_signal(signal.SIGSTOP)
    time.sleep(0.5)
    daemon.process.send_signal(signal.SIGCONT)
    eventually(lambda: daemon.metric("busserver_loop_lag_seconds_sum") - before > 0.4)
