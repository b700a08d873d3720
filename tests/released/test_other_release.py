"""Each earlier release's client and commands against this server, and ours against its server."""

import json
import subprocess
import sys

import pytest

from busserver import BusError, Client
from tests.rig import PATIENCE, ROOT
from tests.rig.daemon import BUSSERVER
from tests.rig.hmb import payloads
from tests.rig.seedlink import record

PROGRAM = """
import asyncio, json, sys
from busserver import AsyncClient, BusError, Client, __file__ as source

async def on_a_loop():
    async with AsyncClient(sys.argv[1]) as bus:
        await asyncio.gather(*(bus.publish("A", n) for n in range(3)))
        return [each.data async for each in bus.subscribe("A", seq=0, keep=False)]

with Client(sys.argv[1]) as bus:
    live = bus.subscribe("Q")
    bus.publish("Q", {"n": 1}, topic="t", starttime="2026-01-31")
    bus.publish_many("Q", [{"n": 2}, b"raw"])
    found = [
        source,
        next(live).data,
        [each.seq for each in bus.subscribe("Q", seq=0, keep=False, filter={"data.n": {"$gte": 2}})],
        [each.seq for each in bus.subscribe("Q", starttime="2026-01-30", endtime="2026-02-01", keep=False)],
        [bus.last("Q", "t").seq, bus.last("Q")[""].data.decode(), bus.info()["Q"]["count"]],
        asyncio.run(on_a_loop()),
        bus.last("Q", "no such topic"),
    ]
    try:
        bus.publish("a/b", 1)
    except BusError as error:
        found.append(error.status)
print(json.dumps(found))
"""


@pytest.fixture(params=["its client", "its server"])
def mixed(request, launch, earlier, tmp_path):
    """A bus of one release, and a way to run a program of the other."""
    has_old_client = request.param == "its client"

    def run(*command, input=None):
        options = {"capture_output": True, "timeout": PATIENCE, "cwd": tmp_path, **(earlier if has_old_client else {})}
        result = subprocess.run(list(map(str, command)), input=input, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return launch(**({} if has_old_client else earlier)).bus(), run


def test_the_python_client_works(mixed):
    bus, run = mixed
    source, *found = json.loads(run(sys.executable, "-c", PROGRAM, bus.url))
    assert found == [{"n": 1}, [1], [0], [0, "raw", 3], [0, 1, 2], None, 400]
    server_has_codes = "Busserver-Error" in bus.get("last/Q/none").headers
    assert source.startswith(str(ROOT / "busserver")) != server_has_codes


def test_our_client_tells_refusals_apart_without_their_codes(launch, earlier):
    bus = launch(**earlier).bus()
    with Client(bus.url) as client:
        client.publish("Q", 1)
        bus.daemon.restart()
        client.publish("Q", 2)  # its session is unknown there
        with pytest.raises(BusError) as refused:
            client.publish("a/b", 3)
    assert (payloads(bus.read()), refused.value.status, refused.value.code) == ([1, 2], 400, None)


@pytest.mark.parametrize("earlier", ["1.1"], indirect=True)
def test_a_worker_works(mixed):
    bus, run = mixed
    run(*BUSSERVER, "send", bus.url, "Q", input=b"1\n2\n")
    work = (*BUSSERVER, "work", bus.url, "Q", "group", "--no-keep", "--", "cat")
    assert [run(*work), run(*work)] == [b"1\n2\n", b""]


def test_the_commands_work(mixed, tmp_path):
    bus, run = mixed
    recv = (*BUSSERVER, "recv", bus.url, "Q", "--seq", 0, "--no-keep", "--raw", "--state", "position")
    run(*BUSSERVER, "send", bus.url, "Q", input=b"1\n2\n")
    assert run(*recv) == b"1\n2\n"
    run(*BUSSERVER, "send", bus.url, "Q", "--text", input=b"three\n")
    assert run(*recv) == b"three\n"
    (tmp_path / "day.mseed").write_bytes(record(0) + record(1))
    run(*BUSSERVER, "send", bus.url, "--mseed", "day.mseed")
    assert run(*BUSSERVER, "recv", bus.url, "WAVE_GE_WLF", "--seq", 0, "--no-keep", "--raw") == record(0) + record(1)
    assert b"WAVE_GE_WLF" in run(*BUSSERVER, "info", bus.url)
    copy = bus.daemon.bus()
    run(*BUSSERVER, "relay", bus.url, copy.url)
    assert payloads(copy.read()) == [1, 2, "three"]
