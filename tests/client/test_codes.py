"""A refusal's code, which the client goes by wherever the server gives one."""

import asyncio
import pickle

import pytest

from busserver import AsyncClient, BusError, Client
from busserver.client.protocol import HttpResponse


def refusal(call, *arguments):
    with pytest.raises(BusError) as refused:
        call(*arguments)
    error = pickle.loads(pickle.dumps(refused.value))
    return error.status, error.code


def test_an_error_has_the_servers_code_and_none_of_its_own(launch):
    bus = launch("--max-queues", 1).bus()

    async def publish(queue):
        async with AsyncClient(bus.url) as client:
            await client.publish(queue, 1)

    with Client(bus.url, retry_for=0) as client:
        client.publish("Q", 1)
        assert client.last("Q", "topic") is None
        assert refusal(client.last, "a,b", "topic") == (400, "invalid")
        assert refusal(client.publish, "R", 1) == refusal(asyncio.run, publish("R")) == (400, "max_queues")
        assert refusal(client.publish, "Q", 2**70) == (400, None)
        bus.daemon.kill()
        assert refusal(client.info) == (None, None)


@pytest.mark.parametrize(
    ("text", "code", "is_lost"),
    [
        (b"in other words", "unknown_session", True),
        (b"unknown session", "invalid", False),
        (b"unknown session: it has expired", None, True),
        (b"invalid session", None, True),  # as httpmsgbus has it
        (b"in other words", None, False),
    ],
)
def test_the_words_count_only_where_there_is_no_code(text, code, is_lost):
    assert HttpResponse(400, text, code=code).session_lost == is_lost
