"""Numbers, keys, positions, patterns, and Python's own types."""

import asyncio
import json
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import islice
from uuid import uuid4

import pytest

from busserver import AsyncClient, BusError, Client
from tests.rig.hmb import message, payloads


def places(messages):
    return sorted((each.queue, each.seq) for each in messages)


def test_publish_returns_the_number_and_stores_once_under_a_key(bus):
    async def at_once():
        async with AsyncClient(bus.url) as client:
            calls = [client.publish("QR"[n % 2], n, key="ü 1" if n == 2 else None) for n in range(6)]
            return await asyncio.gather(*calls)

    with Client(bus.url) as client:
        assert [client.publish("Q", 2, key="ü 1"), client.publish("Q", "x")] == [0, 1]
    assert asyncio.run(at_once()) == [2, 0, 0, 1, 3, 2]
    assert payloads(bus.read()) == [2, "x", 0, 4]


def test_a_position_is_just_after_the_latest_message_given(bus):
    bus.send(*(message(n, "QR"[n % 2], topic=str(n % 4)) for n in range(10)))
    with Client(bus.url) as client:
        for options, count in (({"seq": 0}, 10), ({"last": True}, 4), ({"since": timedelta(hours=1)}, 10)):
            position, found = None, []
            for _ in range(count):
                messages = client.subscribe(["Q", "R"], keep=False, position=position, **options)
                found.append(next(messages))
                position = json.loads(json.dumps(messages.position))
                messages.close()
            assert len(set(places(found))) == count
            assert list(client.subscribe(["Q", "R"], keep=False, position=position, **options)) == []
        with pytest.raises(ValueError, match="position"):
            client.subscribe("Q", position={"Q": 3})


def test_the_async_client_has_positions_limits_and_options_for_each_queue(any_bus):  # field fault 72
    any_bus.send(*(message(n, "QR"[n % 2]) for n in range(8)))

    async def read():
        async with AsyncClient(any_bus.url) as client:
            first = client.subscribe({"Q": {"seq": 3}, "R": None}, seq=2, limit=2)
            found = [each async for each in first]
            rest = client.subscribe(["Q", "R"], position=first.position)
            found.append(await anext(rest))
            await rest.aclose()
            return found

    assert places(asyncio.run(read())) == [("Q", 3), ("R", 2), ("R", 3)]


def test_a_pattern_follows_later_queues_across_a_restart(start):
    bus = start().bus()
    bus.fill(1, "GE_A")
    with Client(bus.url) as client:
        messages = client.subscribe(pattern="GE_*")
        bus.send(message(queue="GE_A"), message(queue="GE_B"), message(queue="CH_A"))
        assert places(islice(messages, 2)) == [("GE_A", 1), ("GE_B", 0)]
        bus.daemon.restart()
        bus.send(message(queue="GE_B"), message(queue="GE_C"))
        assert places(islice(messages, 2)) == [("GE_B", 1), ("GE_C", 0)]


@pytest.mark.parametrize("same_content", [False, True])
def test_a_store_that_was_replaced_is_noticed(launch, caplog, same_content):  # field fault 59
    bus = launch(database="memory://").bus()
    with Client(bus.url, cid="me") as client:
        client.publish_many("Q", range(5))
        messages = client.subscribe("Q", seq=0)
        assert len(list(islice(messages, 5))) == 5
        bus.daemon.restart()
        client.publish_many("Q", range(8) if same_content else range(1, 9))
        if same_content:
            assert (next(messages).seq, "copied, replaced or restored" in caplog.text) == (5, True)
        else:
            with pytest.raises(BusError, match="replaced or restored") as refusal:
                next(messages)
            assert refusal.value.status == 409


def test_so_it_is_before_the_first_message(launch, caplog):
    bus = launch(database="memory://").bus()
    bus.fill(5)
    with Client(bus.url) as client:
        messages = client.subscribe("Q")
        bus.daemon.restart()
        bus.fill(8)
        assert (next(messages).seq, "replaced or restored" in caplog.text) == (5, True)


def test_dates_uuids_decimals_and_timedeltas_work_where_one_would_pass_them(any_bus):
    id, day = uuid4(), date(2026, 1, 31)
    with Client(any_bus.url, timeout=timedelta(seconds=30), retry_for=timedelta(minutes=1)) as client:
        data = {"id": id, "on": day, "price": Decimal("1.10"), "took": [timedelta(seconds=1.5)], id: 1}
        client.publish("Q", data, topic=id, starttime=day, key=id)
        options = {"since": timedelta(days=1), "until": date(2999, 1, 1), "starttime": day, "topics": id}
        filter = {"data.id": id, "data.price": {"$gt": Decimal(1)}, "starttime": day}
        (found,) = client.subscribe("Q", keep=False, heartbeat=timedelta(seconds=2.5), filter=filter, **options)
        assert found == client.last("Q", id) and found.starttime == datetime(2026, 1, 31, tzinfo=UTC)
        with pytest.raises(BusError, match="34 digits"):
            client.publish("Q", Decimal("1." + "1" * 40))
    assert payloads(any_bus.read()) == [{"id": str(id), "on": "2026-01-31", "price": "1.10", "took": [1.5], str(id): 1}]


def test_names_that_are_probably_mistakes_get_a_warning(any_bus, caplog):  # field fault 72
    with Client(any_bus.url) as client:
        client.subscribe(list("ABCDE"), topics="a,b")
    assert caplog.messages == [
        "topics: 'a,b' is one pattern, with a comma in it; give a list for several",
        "queue 'A', 'B', 'C' and 2 more: it does not exist yet, and nor does the bus",
    ]


def test_the_first_release_is_refused_what_it_would_pass_over(launch, old):
    bus = launch(**old).bus()
    with Client(bus.url) as client:
        assert [client.publish("Q", 1, key="k") for _ in range(2)] == [None, None]
        assert [each.data for each in client.subscribe("Q", seq=0, limit=5, keep=False)] == [1]
        for options in ({"until": "1h"}, {"pattern": "*"}):
            with pytest.raises(BusError, match=f"does not have the extension `{next(iter(options))}`"):
                client.subscribe("Q", **options)
