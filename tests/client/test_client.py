import asyncio
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import islice

import pytest

import busserver
from busserver import AsyncClient, BusError, Client, Gap, Message
from tests.rig import eventually, free_port
from tests.rig.hmb import message, payloads

NOON = datetime(2026, 1, 1, 12, tzinfo=UTC)


def test_the_public_api_is_this():
    assert busserver.__all__ == ["AsyncClient", "BusError", "Client", "Gap", "Job", "Message", "__version__"]


def test_a_client_gets_its_own_messages(bus):
    with Client(bus.url, cid="me") as client:
        live = client.subscribe("Q", filter={"data.mag": {"$gte": 5}})
        client.publish("Q", {"mag": 4})
        client.publish("Q", {"mag": 5.1, "raw": b"\0", "at": NOON}, topic="a/b", starttime="2026-01-01 12:00")
        expected = Message({"mag": 5.1, "raw": b"\0", "at": NOON}, "a/b", "MSG", NOON, None, "Q", 1, "me")
        assert next(live) == client.last("Q", "a/b") == expected
        assert client.publish_many("Q", [1, Message(b"2", topic="c", extra={"scMessageType": 3})]) == 2
        assert [(each.data, each.extra) for each in client.subscribe("Q", seq=2, keep=False)] == [
            (1, {}),
            (b"2", {"scMessageType": 3}),
        ]
        assert list(client.subscribe("Q", starttime=NOON, keep=False)) == [expected]
        assert {topic: each.seq for topic, each in client.last("Q").items()} == {"a/b": 1, "": 2, "c": 3}
        assert [each.seq for each in client.subscribe(["Q", "none"], last=True, keep=False)] == [1, 2, 3]
        assert (client.last("Q", "none"), client.info()["Q"]["endseq"]) == (None, 4)


def test_what_a_new_session_cannot_cure_is_raised(any_bus):
    with Client(any_bus.url, retry_for=600) as client:
        with pytest.raises(BusError, match="type: 'EOF'") as refusal:
            client.publish_many("Q", [0, 1, 2, Message(3, type="EOF"), 4])
        assert (refusal.value.status, payloads(any_bus.read())) == (400, [0, 1, 2])
        with pytest.raises(BusError, match="cannot be sent"):
            client.publish("Q", object())
        with pytest.raises(BusError, match=r"\$where"):
            client.subscribe("Q", filter={"$where": 1})
        with pytest.raises(BusError, match="queue not found"):
            client.subscribe("none", wait=False)
        with pytest.raises(TypeError, match="'topic'"):
            client.subscribe("Q", topic="a")


def test_a_server_that_stays_away_is_reported_without_the_password():
    with (
        Client(f"http://me:hunter2@127.0.0.1:{free_port()}/demo", retry_for=0.2) as client,
        pytest.raises(BusError) as failure,
    ):
        client.publish("Q", 1)
    assert (failure.value.status, "cannot reach" in str(failure.value), "hunter2" in str(failure.value)) == (
        None,
        True,
        False,
    )


def test_a_thousand_concurrent_publishes_take_a_handful_of_requests(launch):
    daemon = launch()
    bus = daemon.bus()

    async def publish():
        async with AsyncClient(bus.url) as client:
            await asyncio.gather(*(client.publish("Q", n) for n in range(1000)))
            assert daemon.metric("busserver_commit_seconds_count") <= 3
            calls = [client.publish("Q", n, type="EOF" if n == 1002 else "T") for n in range(1000, 1005)]
            outcomes = await asyncio.gather(*calls, return_exceptions=True)
            assert [isinstance(each, BusError) for each in outcomes] == [False, False, True, False, False]
            assert await client.publish_many("Q", [1005], topic="t") == 1
            assert ((await client.last("Q", "t")).data, (await client.info())["Q"]["endseq"]) == (1005, 1005)
            return [each.data async for each in client.subscribe("Q", seq=0, keep=False)]

    assert asyncio.run(publish()) == [n for n in range(1006) if n != 1002]


def test_clients_ride_out_repeated_sigkills(start):  # field fault 7
    daemon = start()
    url, total, rng, received = daemon.bus("demo").url, 600, random.Random(2), []

    def publish():
        with Client(url) as client:
            for n in range(total):
                client.publish("AB"[n % 2], n)

    async def publish_async():
        async with AsyncClient(url) as client:
            for first in range(0, total, 3):
                await asyncio.gather(*(client.publish("C", n) for n in range(first, first + 3)))

    def subscribe():
        with Client(url) as client:
            for each in islice(client.subscribe(["A", "B", "C"], seq=0), 2 * total):
                received.append(each)

    async def subscribe_async():
        async with AsyncClient(url) as client:
            return [each.data async for each in client.subscribe("C", seq=0, endseq=total - 1)]

    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(publish), pool.submit(asyncio.run, publish_async()), pool.submit(subscribe)]
        followed = pool.submit(asyncio.run, subscribe_async())
        for _ in range(4):
            goal = min(2 * total, len(received) + rng.randrange(20, 120))
            eventually(lambda goal=goal: len(received) >= goal)
            daemon.restart()
        assert (followed.result(), [job.result() for job in jobs]) == (list(range(total)), [None] * 3)
    by_queue = [[each.data for each in received if each.queue == queue] for queue in "ABC"]
    assert by_queue == [list(range(0, total, 2)), list(range(1, total, 2)), list(range(total))]


def test_a_gap_is_passed_on_or_logged(any_bus, caplog):  # field fault 3
    any_bus.fill(3)
    any_bus.request("DELETE", "queues/Q")
    any_bus.send(message("kept"))
    gaps = []
    with Client(any_bus.url) as client:
        assert [each.data for each in client.subscribe("Q", seq=1, keep=False, on_gap=gaps.append)] == ["kept"]
        list(client.subscribe("Q", seq=0, keep=False))
    assert (gaps, "messages 0 to 2 are gone" in caplog.text) == ([Gap("Q", 1, 2)], True)


def test_a_reader_is_told_when_the_store_has_gone_back(launch):  # field fault 5
    daemon = launch(database="memory://")
    bus = daemon.bus()
    bus.fill(3)
    with Client(bus.url) as client:
        subscription = client.subscribe("Q", seq=2)
        assert next(subscription).seq == 2
        daemon.restart()
        with pytest.raises(BusError, match="position 3 is beyond the head, which is 0"):
            next(subscription)
