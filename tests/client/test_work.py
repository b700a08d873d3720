import asyncio
import pickle
import subprocess
import sys
from contextlib import suppress
from datetime import timedelta

import pytest

from busserver import AsyncClient, BusError, Client, Job
from tests.rig import eventually
from tests.rig.work import Group


@pytest.fixture(params=["sync", "async"])
def work(request):
    """Runs `handle` for each job of a loop, with one client or the other. It ends the loop by returning "break"."""

    def blocking(bus, handle, **options):
        with Client(bus.url) as client:
            for job in client.work("Q", "g", **options):
                if handle(job) == "break":
                    break

    async def on_a_loop(bus, handle, **options):
        async with AsyncClient(bus.url) as client:
            async for job in client.work("Q", "g", **options):
                if await asyncio.to_thread(handle, job) == "break":
                    break

    return blocking if request.param == "sync" else lambda *given, **options: asyncio.run(on_a_loop(*given, **options))


def test_a_job_is_acknowledged_when_the_next_is_asked_for(any_bus, work):
    any_bus.fill(5, topic="t")
    seen = []
    work(any_bus, seen.append, limit=2)
    assert Group(any_bus).figures("done", "leases", "lag") == [2, 0, 3]
    work(any_bus, seen.append, keep=False, max=2)
    assert [(job.data, job.seq, job.topic, job.attempt, job.extra) for job in seen] == [
        (n, n, "t", 1, {}) for n in range(5)
    ]
    assert Group(any_bus).figures("done") == [5]
    assert pickle.loads(pickle.dumps(seen[0])) == seen[0] and isinstance(seen[0], Job)


def test_an_exception_gives_back_its_job_and_the_untried_keep_their_attempts(any_bus, work):
    any_bus.fill(4)
    with pytest.raises(ZeroDivisionError):
        work(any_bus, lambda job: 1 / (job.seq - 1), max=9)
    assert Group(any_bus).take(max=9) == [(1, 2), (2, 1), (3, 1)]


def test_a_second_loop_does_not_acknowledge_the_job_on_which_the_first_failed(any_bus):
    any_bus.fill(1)
    with Client(any_bus.url) as client:
        jobs = client.work("Q", "g", keep=False)
        with suppress(ZeroDivisionError):
            for job in jobs:
                _ = 1 / job.data
        assert [job.attempt for job in jobs] == [2]


def test_ack_before_a_break_and_nack_with_a_delay(any_bus, work):
    any_bus.fill(3)
    work(any_bus, lambda job: job.nack(timedelta(hours=1)) if job.seq == 0 else (job.ack(), "break")[1], attempts=2)
    assert [Group(any_bus).figures("done", "lag"), Group(any_bus).take(max=9)] == [[1, 2], [(2, 1)]]


def test_leases_are_kept_and_acknowledgements_go_out_during_a_long_job(any_bus, work):
    any_bus.fill(3)
    group, taken = Group(any_bus), []

    def handle(job):
        if job.seq == 1:
            eventually(lambda: group.figures("done") == [1])
            taken.extend(group.take(wait=4))

    work(any_bus, handle, max=3, lease=3, keep=False)
    assert [taken, group.figures("done")] == [[], [3]]


def test_a_worker_rides_out_a_restart_and_does_not_revive_a_deleted_group(launch, work):
    bus, seen = launch().bus(), []
    bus.fill(3)

    def handle(job):
        seen.append(job.seq)
        bus.daemon.restart() if job.seq == 0 else bus.request("DELETE", "groups/Q/g")

    with pytest.raises(BusError, match="group not found"):
        work(bus, handle)
    assert [seen, bus.get("groups").json()] == [[0, 1], {"groups": []}]


def test_wrong_options_and_an_older_server_are_refused(any_bus, launch, old):
    with Client(any_bus.url) as client, pytest.raises(TypeError, match="atempts"):
        client.work("Q", "g", atempts=2)
    with Client(launch(**old).bus().url) as client, pytest.raises(BusError, match="extension `groups`"):
        list(client.work("Q", "g"))


def test_ack_and_nack_return_once_the_server_has_them(any_bus):
    async def on_a_loop():
        async with AsyncClient(any_bus.url) as client:
            async for job in client.work("Q", "g", limit=2):
                await (job.ack() if job.seq == 2 else job.nack(60))
                seen.append(Group(any_bus).figures("done", "leases"))

    seen = []
    any_bus.fill(4)
    with Client(any_bus.url) as client:
        for job in client.work("Q", "g", limit=2):
            job.ack() if job.seq == 0 else job.nack(60)
            seen.append(Group(any_bus).figures("done", "leases"))
    asyncio.run(on_a_loop())
    assert seen == [[1, 0], [1, 0], [2, 0], [2, 0]]


def test_a_job_that_kills_its_worker_goes_to_the_dead_queue_alone(any_bus):
    any_bus.fill(5)
    script = f"""import os, busserver
for job in busserver.Client("{any_bus.url}").work("Q", "g", max=5, lease=1, attempts=2, keep=False):
    job.data == 2 and os._exit(1)"""
    group = Group(any_bus).make(attempts=2)
    eventually(lambda: subprocess.run([sys.executable, "-c", script]) and sum(group.figures("done", "dead")) == 5)
    assert group.figures("done", "dead") == [4, 1]


def test_many_leases_are_kept_and_given_back_through_a_small_max_body(launch, work):
    bus, taken = launch("-p", 10).bus(), []
    for _ in range(5):
        bus.fill(100)
    work(bus, lambda job: taken.extend(Group(bus).take(wait=4)) or "break", max=500, lease=3)
    assert [taken, Group(bus).figures("leases")] == [[], [0]]


def test_a_worker_goes_on_in_a_group_that_is_made_again(any_bus, work):
    def handle(job):
        seen.append(job.seq)
        if len(seen) == 1:
            any_bus.request("DELETE", "groups/Q/g")
            Group(any_bus).make()

    seen = []
    any_bus.fill(2)
    work(any_bus, handle, keep=False)
    assert seen == [0, 0, 1]
