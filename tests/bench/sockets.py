"""Fan-out on the topic socket, against a bare Tornado broadcast of ready-made messages."""

import asyncio
import json

from . import servers
from .load import JSON, MARK, pick
from .servers import on
from .workloads import repeat

READERS, BATCH, POSTS = 200, 50, 20
HANDSHAKE = (
    b"\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
    b"Sec-WebSocket-Key: YmVuY2htYXJrLWtleS0wMA==\r\n\r\n"
)


def until(conn, request, mark, wanted=1):
    """Count `mark` in the raw bytes: a real client's parsing would be what is measured."""
    seen, tail = 0, b""

    def on_data(data):
        nonlocal seen, tail
        text = tail + data
        seen, tail = seen + text.count(mark), text[1 - len(mark) :]
        if seen >= wanted and not conn.done.done():
            conn.done.set_result(seen)

    return conn.begin(request, on_data)


def command(topic, **body):
    text = json.dumps({"topic": topic, "body": body}).encode()
    return bytes((0x81, 0x80 | len(text), 0, 0, 0, 0)) + text


async def connected(bus):
    conn = await bus.connect()
    await until(conn, bus.get("stream").replace(b"\r\n\r\n", HANDSHAKE), b"\r\n\r\n")
    return conn


async def _fanout(bus, sockets, conn, request):
    await asyncio.sleep(0.3)
    streams = [until(each, b"", MARK, BATCH * POSTS) for each in sockets]
    return await bus.rate(READERS * BATCH * POSTS, repeat(conn, request, POSTS), *streams)


def _bodies():
    return [pick(i)["data"] | {"kind": MARK.decode()} for i in range(BATCH)]


async def _ours(bus):
    conn, request = await bus.publisher(JSON)
    sockets = [await connected(bus) for _ in range(READERS)]
    for n, socket in enumerate(sockets):
        await until(
            socket,
            command("stream/auth", access_token=str(n)) + command("stream/subscribe", target_topic="Q/+"),
            b"subscribe_ack",
        )
    return await _fanout(bus, sockets, conn, request([pick(0) | {"data": body} for body in _bodies()]))


async def _bare(bus):
    texts = [
        json.dumps({"timestamp": 1767225600.123, "topic": "Q/PICK", "body": body}, separators=",:")
        for body in _bodies()
    ]
    sockets = [await connected(bus) for _ in range(READERS)]
    return await _fanout(bus, sockets, await bus.connect(), bus.post("broadcast", "\n".join(texts).encode(), JSON))


def against_bare_tornado(report):
    report.table("On WebSockets", "Workload", "Bare Tornado", "busserver", "Ratio", "Target")
    report.compare(
        "fanout, 200 sockets", "per_s", on(servers.bare_tornado, _bare), on(servers.unflushed, _ours), "≥ 0.7"
    )
