"""Bounding the store: its total size, idle queues, dropping a bus, and a disk that fills."""

import os
import resource
import subprocess
import time
from contextlib import suppress

import pytest

from tests.rig import eventually
from tests.rig.daemon import BUSSERVER
from tests.rig.hmb import message, payloads, seqs
from tests.rig.nmos import Nmos, family
from tests.rig.sockets import bodies, topic_socket
from tests.rig.users import bearer, user

MB = 2**20
LARGE = "x" * 100_000


def test_max_size_takes_the_oldest_messages_of_all_buses_first(start):
    daemon = start("--max-size", 1)
    one, other = daemon.bus(), daemon.bus()
    order = [(one, "early"), (other, "early"), (one, "middle"), (other, "middle"), (one, "early")]
    for bus, queue in order:
        for _ in range(3):
            bus.pub(f"{queue}/t", LARGE)
    eventually(lambda: daemon.metric("busserver_stored_bytes") <= MB)
    assert [seqs(bus.read(queue)) for bus, queue in order[:4]] == [[3, 4, 5], [2], [0, 1, 2], [0, 1, 2]]
    assert (len(one.read("ANNOUNCEMENT")), other.get("last/early/t").json()["seq"]) == (2, 2)


def test_an_idle_queue_is_dropped_with_its_state_and_its_numbering_goes_on(start):
    daemon = start(config='[[retention]]\nqueues = "*/temporary*"\nmax_idle = "2s"\n')
    bus = daemon.bus()
    for queue in ("temporary", "temporary-busy", "lasting"):
        bus.pub(f"{queue}/t", 0)
    eventually(lambda: bus.pub("temporary-busy/u", 1) and bus.info("temporary") is None)
    states = [bus.get(f"last/{queue}/t").status_code for queue in ("temporary", "temporary-busy", "lasting")]
    assert states == [404, 200, 200]
    daemon.restart()
    assert (bus.pub("temporary", "back")["seq"], payloads(bus.read("temporary"))) == (1, ["back"])


def test_neither_limit_touches_the_servers_own_queues_or_those_of_nmos(start):
    daemon = start("--max-size", 1, "--max-idle", "1s", "--nmos", "plant", "--nmos-expiry", 600)
    bus, nmos, node = daemon.bus(), Nmos(daemon), family()["node"]
    nmos.register("node", node)
    with topic_socket(bus) as client:
        client.subscribe("later/+", 1)
    bus.send(*[message(LARGE)] * 30)
    eventually(lambda: bus.info() is None)
    assert (nmos.bus.read("nodes")[-1]["data"], len(bus.read("ANNOUNCEMENT"))) == (node, 1)
    with topic_socket(bus) as client:
        bus.pub("later/t", "still subscribed")
        assert bodies(client.take(1)) == [("later/t", "still subscribed")]


def test_an_admin_drops_a_whole_bus_and_numbering_goes_on(start):
    daemon = start(config=user("root", admin=True) + user("writer", write=["*/*"], read=["*/*"]))
    bus, neighbour = daemon.bus("gone", **bearer("root")), daemon.bus("stays", **bearer("root"))
    for each in (bus, neighbour):
        each.send(message(0, topic="t"), message(1, "R"))
    assert bus.request("DELETE", "queues", **bearer("writer")).status_code == 403
    assert (bus.request("DELETE", "queues/").status_code, bus.info()["count"]) == (400, 1)
    assert [bus.request("DELETE", "queues").status_code for _ in range(2)] == [204, 404]
    daemon.restart()
    assert daemon.http.get("/buses", **bearer("root")).json() == {"buses": ["stays"]}
    assert (bus.info(), bus.get("last/Q/t").status_code, payloads(neighbour.read())) == (None, 404, [0])
    assert (bus.pub("Q", "back")["seq"], seqs(bus.read()), seqs(bus.read("ANNOUNCEMENT"))) == (1, [1], [2])


def test_a_full_disk_still_has_room_for_dropping_and_for_retention(launch):  # field fault 22
    daemon = launch(config='[[retention]]\nqueues = "*/short*"\nmax_age = 3\n')
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (12 * MB, resource.RLIM_INFINITY))
    bus = daemon.bus()
    session = bus.open()

    def send(kind):
        return session.send(*(message("x" * 5000, f"{kind}{n}") for n in range(40))).status_code

    def fill(kind):
        eventually(lambda: send(kind) == 204)
        statuses = [send(kind) for _ in range(100)]
        assert set(statuses) <= {204, 503} and 503 in statuses
        return 1 + statuses.count(204)

    assert fill("long") == bus.info("long0")["count"] > 10
    assert {bus.request("DELETE", f"queues/long{n}").status_code for n in range(40)} == {204}
    eventually(lambda: send("long") == 204)
    fill("short")
    eventually(lambda: bus.info("short0")["count"] == 0 and send("long") == 204)
    assert (daemon.http.get("/healthz").status_code, bus.info("long0")["count"]) == (200, 2)


def test_a_disk_that_another_program_fills_keeps_space_for_dropping(launch, tmp_path):
    """The disk is a small one in the server's own mount namespace, which we reach through /proc."""
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("needs user namespaces, to mount a small disk")
    (tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=260m none disk && exec "$@"'
    daemon = launch(database="sqlite://disk/bus.db", program=["unshare", "-rm", "sh", "-c", script, "sh", *BUSSERVER])
    bus = daemon.bus()
    for _ in range(8):
        bus.send(*[message(bytes(100_000), "big")] * 80, form="bson")
    for _ in range(4):  # these stay in the journal, and compaction them takes more than the ballast
        bus.send(*(message(bytes(500), f"S{n}") for n in range(15_000)), form="bson")
    disk = f"/proc/{daemon.process.pid}/cwd/disk"

    def free_blocks():
        return os.statvfs(disk).f_bfree

    with suppress(OSError), open(f"{disk}/other", "wb", buffering=0) as other:
        while True:
            other.write(bytes(65536))
    eventually(lambda: bus.post("pub/Q", "x" * 1_000_000).status_code == 503)
    eventually(lambda: "maintenance cannot run" in daemon.log)
    eventually(lambda: free_blocks() == (time.sleep(1.5) or free_blocks()))  # compaction has taken all that it will
    assert bus.request("DELETE", "queues/big").status_code == 204
    eventually(lambda: bus.post("pub/Q", "0").status_code == 200)
    assert seqs(bus.read("S999", "bson")) == list(range(4))
