import asyncio
from contextlib import closing
from types import SimpleNamespace

from busserver.core.bus import Bus
from busserver.core.grants import Grants
from busserver.core.hub import Hub
from busserver.core.limits import Limits
from busserver.core.messages.message import server_draft
from busserver.core.reading.following import each_message
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.wildcards import follow_new_queues
from busserver.stores import make_store


def test_a_reader_waits_for_queues_that_match_until_it_is_closed(caplog):
    async def check():
        hub = Hub(make_store("memory://"), Limits())
        await hub.open()
        bus = Bus(hub, "demo", SimpleNamespace(name=None, grants=Grants(admin=True)))
        with closing(Reader(bus.clock)) as reader:
            follow_new_queues(bus, reader, lambda name: name.startswith("a"), Options())
            follow_new_queues(bus, reader, lambda name: 1 / len(name.strip("x")) and name.startswith("b"), Options())
            assert not reader.ended
            await bus.publish([server_draft(name, "T") for name in ("a1", "x", "b1", "c1")])
            messages = each_message(reader)
            assert (
                {(await anext(messages)).document()["queue"] for _ in range(2)}
                == set(reader.subscriptions)
                == {"a1", "b1"}
            )
        await bus.publish([server_draft(name, "T") for name in ("a2", "b2")])
        assert (reader.ended, reader.subscriptions) == (True, {})
        await hub.close()

    asyncio.run(check())
    assert "a fault in following the new queue demo/x" in caplog.text
