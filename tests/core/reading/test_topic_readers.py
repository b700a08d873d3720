"""A reader of some topics is not woken for the others, and still gets just what it would have got."""

import asyncio
from contextlib import asynccontextmanager

from hypothesis import given, settings
from hypothesis import strategies as st

from busserver.core.buses import Buses
from busserver.core.hub import Hub
from busserver.core.limits import Limits
from busserver.core.messages.message import Gap, server_draft
from busserver.core.patterns import END_OF_NAME, Patterns
from busserver.core.reading.following import Turns
from busserver.core.reading.options import Options
from busserver.core.reading.reader import Reader
from busserver.core.selection.selector import Selector
from busserver.interfaces.topics.targets import Target
from busserver.stores import make_store

topics = st.text("ab/", max_size=3)
patterns = st.lists(
    st.tuples(st.sampled_from(["", "", "", "!"]), st.text("aabb/*?", max_size=3)).map("".join), min_size=1, max_size=3
)


@asynccontextmanager
async def new_bus():
    hub = Hub(make_store("memory://"), Limits(buffer=3))
    await hub.open()
    try:
        yield hub, Buses(hub).own("demo")
    finally:
        await hub.close()


async def reader_of(bus, *wanted, **options):
    reader = Reader(bus.clock)
    reader.add(await bus.subscribe("Q", Options(selector=Selector(Patterns(wanted)), wait=True, **options)))
    return reader


async def all_there_is(reader):
    """Numbers, and gaps."""
    found = []
    async for deliveries in Turns(reader):
        for *_, content in deliveries:
            found += [content] if isinstance(content, Gap) else [each.seq for each in content.messages]
        if not reader.busy:
            return found


def publish(bus, *names):
    return bus.publish([server_draft("Q", "T", name) for name in names])


@settings(max_examples=150)
@given(
    st.lists(patterns, min_size=1, max_size=6),
    st.lists(st.lists(topics, min_size=1, max_size=60) | st.integers(0, 5), max_size=12),
)
def test_each_reader_gets_the_messages_that_its_patterns_match_whenever_it_looks(wanted, steps):
    async def check():
        async with new_bus() as (_, bus):
            readers, received, published = [await reader_of(bus, *each) for each in wanted], [[] for _ in wanted], []
            for step in [*steps, *range(len(readers))]:
                if isinstance(step, list):
                    await publish(bus, *step)
                    published += step
                elif step < len(readers):
                    received[step] += await all_there_is(readers[step])
            assert received == [
                [n for n, topic in enumerate(published) if Patterns(each).match(topic)] for each in wanted
            ]
            assert {reader.subscriptions["Q"].position for reader in readers} == {len(published)}

    asyncio.run(check())


def test_a_message_wakes_only_its_recipients_and_the_others_lose_nothing_when_it_expires():
    async def check():
        async with new_bus() as (hub, bus):
            readers = {name: await reader_of(bus, name) for name in ("ann", "annie", "an*", "bob", "*")}
            for reader in readers.values():
                await all_there_is(reader)
            await publish(bus, "ann")
            assert [name for name, reader in readers.items() if reader.busy] == ["ann", "an*", "*"]
            assert (bus.readers_of("Q"), readers["bob"].subscriptions["Q"].lag) == (5, 0)
            await hub.store.amend("demo", {"Q": lambda summary: summary.emptied()})
            await publish(bus, "bob")
            assert await all_there_is(readers["bob"]) == [1]
            assert await all_there_is(readers["ann"]) == [Gap("Q", 0, 0)]

    asyncio.run(check())


def test_a_reader_with_an_end_reaches_it_through_other_topics():
    async def check():
        async with new_bus() as (_, bus):
            reader = await reader_of(bus, "ann", endseq=1)
            await all_there_is(reader)
            await publish(bus, "bob", "bob")
            assert (await all_there_is(reader), reader.ended) == ([], True)

    asyncio.run(check())


def test_the_state_of_named_topics_is_looked_up_and_the_others_are_not_read():
    async def check():
        async with new_bus() as (hub, bus):
            await publish(bus, "ann", "bob", "ann", "cy")
            hub.store.states = None
            reader = await reader_of(bus, "ann", "cy", "nobody", state=True)
            await publish(bus, "cy")
            assert await all_there_is(reader) == [2, 4]

    asyncio.run(check())


@given(st.lists(st.sampled_from("ab+"), max_size=3), st.booleans(), topics)
def test_every_topic_that_a_sockets_target_matches_has_its_prefix(levels, is_open_ended, topic):
    target = Target("/".join(["Q", *levels, *["#"] * is_open_ended]))
    assert (topic + END_OF_NAME).startswith(target.prefix) or not target.matches("Q", topic)
