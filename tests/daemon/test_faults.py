import json
import resource
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import islice

import pytest

from tests.rig import eventually
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads, seqs
from tests.rig.mongod import Mongod
from tests.rig.nginx import nginx

BINARY = {"Content-Type": "application/octet-stream"}


def test_a_reader_that_stops_reading_costs_nothing_more(start):  # field fault 2
    daemon = start("--no-fsync")
    bus = daemon.bus("demo")
    sid = bus.open({"Q": {"wait": True}}, "bson").sid
    batch = [message(b"x" * 10_000)] * 100
    with daemon.get_raw(f"/demo/stream/{sid}", receive_buffer=4096), daemon.get_raw("/demo/sub/Q", receive_buffer=4096):
        daemon.wait_for_readers(1, "sub")
        lively = bus.open({"Q": {"wait": True}}, "bson")
        for round in range(200):
            bus.send(*batch, form="bson")
            assert seqs(lively.take(100))[-1] == round * 100 + 99
            if round == 30:
                early = daemon.memory_mb()
        assert daemon.memory_mb() - early < 30
        assert daemon.metric("busserver_reader_lag_messages") > 15_000


def test_streams_pass_through_nginx_at_once_and_stay_open(launch, tmp_path):  # field fault 9
    daemon = launch("-F", prefix="/bus")
    with nginx(tmp_path, daemon, read_timeout="2s") as proxy:
        sid = proxy.post("/demo/open", json={"heartbeat": 1, "queue": {"Q": {"wait": True}}}).json()["sid"]
        with (
            proxy.stream("GET", f"/demo/stream/{sid}") as stream,
            proxy.stream("GET", "/demo/sub/Q?heartbeat=1") as sub,
        ):
            assert stream.headers["Content-Encoding"] == sub.headers["Content-Encoding"] == "gzip"
            hmb, lines = stream.iter_lines(), sub.iter_lines()
            assert all("HEARTBEAT" in line for line in islice(hmb, 3))
            for n in range(2):
                proxy.post(
                    "/demo/pub/Q/a%2F%2Fb", json=n, headers={"Origin": str(proxy.base_url).removesuffix("/bus/")}
                )
                assert json.loads(next(lines)).items() >= {"data": n, "topic": "a//b"}.items()
                assert f'"data":{n}' in next(line for line in hmb if "HEARTBEAT" not in line)
        assert proxy.post("/demo/pub/Q", content=b"x" * 5_000_000).status_code == 200
    assert sid not in (tmp_path / "busserver.log").read_text()


def test_a_full_disk_gets_503_and_service_resumes(launch):  # field fault 10
    daemon = launch()
    bus, acknowledged = daemon.bus(), []
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (2_000_000, resource.RLIM_INFINITY))
    for n in range(100):
        response = bus.post("pub/Q", json=[n, "x" * 200_000])
        if response.status_code != 200:
            break
        acknowledged.append(n)
    assert (response.status_code, daemon.http.get("/healthz").status_code) == (503, 503)
    assert daemon.http.options("/healthz").status_code == 503  # as HAProxy asks
    assert [data[0] for data in payloads(bus.read())] == acknowledged != []
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert daemon.http.get("/healthz").status_code == 200
    assert bus.pub("Q", ["after"])["seq"] == len(acknowledged)
    daemon.restart()
    assert [data[0] for data in payloads(bus.read())] == [*acknowledged, "after"]
    assert "cannot commit" in daemon.log and "commits work again" in daemon.log


def test_a_database_that_is_paused_and_then_killed_loses_nothing(launch, tmp_path):  # field fault 10
    with closing(Mongod(tmp_path / "db")) as mongod:
        daemon = launch("--commit-timeout", 1, database=mongod.url)
        bus = daemon.bus()

        def publish(n):
            return bus.post("pub/Q", json=n, headers={"Idempotency-Key": str(n)}).status_code

        bus.make()
        with bus.open({"Q": {"seq": 0}}).stream() as stream:
            for n, (fail, recover) in enumerate(
                [(mongod.pause, mongod.resume), (mongod.pause, mongod.kill), (None, mongod.start)], 1
            ):
                if fail:
                    fail()
                assert (publish(n), daemon.http.get("/healthz").status_code) == (503, 503)
                recover()
                if recover != mongod.kill:
                    eventually(lambda: daemon.http.get("/healthz").status_code == 200)
                    for each in range(n + 1):
                        eventually(lambda each=each: publish(each) == 200)
            followed = list(islice(stream, 4))
        assert (seqs(followed), sorted(payloads(followed)), bus.read()) == ([0, 1, 2, 3], [0, 1, 2, 3], followed)
        daemon.close()


@pytest.mark.parametrize(
    "failure", [{"closeConnection": True}, {"writeConcernError": {"code": 64, "errmsg": "timed out"}}]
)
def test_an_insert_that_ends_in_doubt_is_stored_once(launch, mongod, failure):
    bus = launch(database=mongod.url).bus()
    bus.fill(1)
    mongod.client.admin.command(
        "configureFailPoint", "failCommand", mode={"times": 1}, data={"failCommands": ["insert"], **failure}
    )
    bus.send(message(1), message(2))
    assert payloads(bus.read()) == [0, 1, 2]


def test_clients_that_vanish_leave_nothing_behind(launch):  # field fault 11
    daemon = launch(program=STEPPED)
    bus = daemon.bus("demo")
    bus.fill(1)

    def footprint():
        gauges = (
            "tasks",
            "sessions",
            "connections",
            "pending_bytes",
            'readers{interface="hmb"}',
            'readers{interface="sub"}',
        )
        return [daemon.descriptors(), *(daemon.metric(f"busserver_{name}") for name in gauges)]

    def wave():
        with ExitStack() as stack:
            for n in range(100):
                path = bus.open({"Q": {}}).path("stream" if n % 2 else "recv")
                for request in (
                    f"GET /demo/{path} HTTP/1.1\r\nHost: here\r\n\r\n",
                    f"GET /demo/sub/Q,new{n}?seq=0 HTTP/1.1\r\nHost: here\r\n\r\n",
                    "POST /demo/pub/Q HTTP/1.1\r\nHost: here\r\nContent-Length: 200000\r\n\r\n" + "x" * 100_000,
                    "POST /demo/open HTTP/1.1\r\nHost: here\r\nContent-Length: 9\r\n\r\n{",
                    "GET /demo/inf",
                ):
                    client = stack.enter_context(daemon.connect(request.encode()))
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", n % 3 > 0, 0))

    def footprint_once_idle_sessions_expire():
        daemon.advance(121)
        return footprint()

    before = footprint_once_idle_sessions_expire()
    assert daemon.metric("busserver_sessions") == 0
    for _ in range(3):
        wave()
    warm = daemon.memory_mb()
    for _ in range(10):
        wave()
    eventually(lambda: footprint_once_idle_sessions_expire() == before)
    assert daemon.memory_mb() - warm < 20
    assert bus.post("pub/Q", b"x" * 10_000_000).status_code == 200


def test_replays_and_retention_beside_publishers_keep_sqlite_bounded(launch, tmp_path):  # field fault 12
    daemon = launch("-q", 8, "--no-fsync")
    bus, done, largest = daemon.bus(), threading.Event(), {"bus.db": 0, "bus.db-wal": 0}
    bus.fill(1)

    def replay():
        while not done.is_set():
            numbers = seqs(bus.read(form="bson"))
            assert numbers == sorted(set(numbers))

    def publish(_):
        assert bus.post("pub/Q", b"x" * 500_000, headers=BINARY).status_code == 200
        largest.update({name: max(size, (tmp_path / name).stat().st_size) for name, size in largest.items()})

    with ThreadPoolExecutor(6) as pool:
        replays = [pool.submit(replay) for _ in range(3)]
        try:
            for _ in range(8):
                list(pool.map(publish, range(60)))
                eventually(lambda: bus.info()["size"] <= 8 * 2**20)
        finally:
            done.set()
        assert [each.result() for each in replays] == [None] * 3
    assert max(largest.values()) < 80 * 2**20  # of 240 MB that were written
    assert "ERROR" not in daemon.log


@pytest.mark.parametrize("when", ["live", "from the store"])
def test_a_large_message_is_not_copied_for_each_reader(start, when):  # field fault 13
    daemon = start()
    bus = daemon.bus("demo")
    paths = [f"/demo/stream/{bus.open({'Q': {'wait': True}}, ['json', 'bson'][n % 2]).sid}" for n in range(100)]
    paths += ["/demo/sub/Q?seq=0"] * 100
    before = daemon.memory_mb()
    if when != "live":
        bus.pub("Q", "x" * 5_000_000)
        daemon.restart()
        paths = ["/demo/sub/Q?seq=0"] * 200
    with ExitStack() as stack:
        readers = [stack.enter_context(daemon.get_raw(path, receive_buffer=4096)) for path in paths]
        if when == "live":
            daemon.wait_for_readers(100, "sub")
            bus.pub("Q", "x" * 5_000_000)
        for reader in readers:
            while b"xxxx" not in reader.recv(4096):
                pass
        assert daemon.memory_mb("VmHWM") - before < 120  # 200 copies would be 1,000 MB


def test_a_large_commit_stops_at_a_part_that_is_in_doubt(launch, mongod):
    bus = launch("--commit-timeout", 120, "--no-fsync", database=mongod.url).bus(timeout=150)
    bus.fill(1)
    mongod.client[bus.name].command("profile", 2)
    doubt = {"failCommands": ["insert"], "writeConcernError": {"code": 64, "errmsg": "timed out"}}
    mongod.client.admin.command("configureFailPoint", "failCommand", mode={"times": 1}, data=doubt)
    assert bus.post("pub/Q", "0\n" * 100_001, headers={"Content-Type": "application/x-ndjson"}).status_code == 200
    steps = [
        each["op"] for each in mongod.client[bus.name].system.profile.find({"ns": f"{bus.name}.busserver.messages"})
    ]
    assert (steps[steps.index("insert") + 1] != "insert", bus.info()["count"]) == (True, 100_002)
