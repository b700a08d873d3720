"""What the benchmark does to one server."""

import asyncio
import json
import statistics
import time

from .load import BSON, JSON, MARK, pick, record, stamp


def percentiles(times):
    times = sorted(times)
    return {"p50_ms": times[len(times) // 2] * 1e3, "p99_ms": times[len(times) * 99 // 100] * 1e3}


async def repeat(conn, request, times):
    for _ in range(times):
        await conn.call(request)


async def publish(bus, make, form, conns, batch, posts):
    senders = [await bus.publisher(form) for _ in range(conns)]
    work = [repeat(conn, request([make(i) for i in range(batch)]), posts) for conn, request in senders]
    return await bus.rate(conns * batch * posts, *work)


async def pub_single(bus, conns=32, posts=1000):
    """As send-single, through `/pub`."""
    request = bus.post("pub/Q/PICK", json.dumps(pick(0)["data"]).encode(), JSON)
    return await bus.rate(conns * posts, *[repeat(await bus.connect(), request, posts) for _ in range(conns)])


async def fanout(bus, readers=200, batch=50, posts=100, **subscription):
    conn, request = await bus.publisher(JSON)
    streams = []
    for _ in range(readers):
        reader, sid = await bus.open(JSON, seq=-1, **subscription)
        streams.append(reader.drain(bus.get(f"stream/{sid}"), batch * posts))
    await asyncio.sleep(0.3)
    return await bus.rate(
        readers * batch * posts, repeat(conn, request([pick(i) for i in range(batch)]), posts), *streams
    )


async def sub_fanout(bus, accept, readers=200, batch=50, posts=100):
    conn, request = await bus.publisher(JSON)
    get = bus.get("sub/Q").replace(b"\r\n\r\n", f"\r\nAccept: {accept}\r\n\r\n".encode())
    streams = [(await bus.connect()).drain(get, batch * posts) for _ in range(readers)]
    await asyncio.sleep(0.5)
    return await bus.rate(
        readers * batch * posts, repeat(conn, request([pick(i) for i in range(batch)]), posts), *streams
    )


async def replay(bus, make, form, count, wanted, **subscription):
    await bus.fill(make, form, count)
    reader, sid = await bus.open(form, seq=0, keep=False, **subscription)
    return await bus.rate(count, reader.drain(bus.get(f"stream/{sid}"), wanted))


async def window(bus, count=150_000):
    await bus.fill(record, BSON, count)
    return await windows(bus, count)


async def windows(bus, count):
    times = []
    for first in range(5_000, count - 20_000, count // 30):
        start = time.perf_counter()
        reader, sid = await bus.open(BSON, seq=0, keep=False, starttime=stamp(first), endtime=stamp(first + 600))
        await reader.drain(bus.get(f"stream/{sid}"), 599)
        times.append(time.perf_counter() - start)
    return {"p50_ms": round(statistics.median(times) * 1e3, 2)}


async def longpoll(bus, rounds=1000):
    conn, request = await bus.publisher(JSON)
    (reader, sid), send, last, times = await bus.open(JSON, seq=-1), request([pick(0)]), "", []
    for _ in range(rounds):
        reply = reader.call(bus.get(f"recv/{sid}{last}"))
        await asyncio.sleep(0.002)
        start, sent = time.perf_counter(), conn.call(send)
        body = await reply
        times.append(time.perf_counter() - start)
        last = f"/Q/{json.loads(body)['0']['seq']}"
        await sent
    return percentiles(times)


async def crowd(bus, readers=10_000):
    conn, request = await bus.publisher(JSON)
    before, streams = bus.rss_kb() if bus.pid else 0, []
    for _ in range(readers):
        reader, sid = await bus.open(JSON, seq=-1)
        streams.append(reader.drain(bus.get(f"stream/{sid}"), 1))
    await asyncio.sleep(2)
    figures = {"kb_each": round((bus.rss_kb() - before) / readers, 1)} if bus.pid else {}
    start = time.perf_counter()
    await asyncio.gather(conn.call(request([pick(0)])), *streams)
    return figures | {"reach_all_ms": round((time.perf_counter() - start) * 1e3)}


async def poll_beside_replay(bus):
    """A long poll, while another client replays again and again with a filter that matches nothing."""
    conn, request = await bus.publisher(JSON)
    for start in range(0, 100_000, 1000):
        await conn.call(request([pick(i) | {"queue": "OLD"} for i in range(start, start + 1000)]))

    async def replay_in_vain():
        wanted = {"queue": {"OLD": {"seq": 0, "keep": False, "filter": {"data.mag": {"$gt": 99}}}}}
        while True:
            sid = json.loads(await conn.call(bus.post("open", json.dumps(wanted).encode(), JSON)))["sid"]
            assert MARK not in await conn.call(bus.get(f"recv/{sid}"))

    replaying = asyncio.ensure_future(replay_in_vain())
    figures = await longpoll(bus, rounds=400)
    assert replaying.cancel(), replaying.exception()
    return figures


async def publish_beside_bystanders(bus):
    """5,000 streams wait on another queue."""
    await bus.publisher(JSON)
    body = json.dumps({"queue": {"OTHER": {"wait": True}}}).encode()
    for _ in range(5000):
        conn = await bus.connect()
        conn.drain(bus.get("stream/" + json.loads(await conn.call(bus.post("open", body, JSON)))["sid"]), 1)
    return await WORKLOADS["send-json"](bus)


def stations(count):
    return [f"WAVE_XX_S{i:05d}" for i in range(count)]


async def feed(conn, requests):
    for request in requests:
        await conn.call(request)


async def network_feeders(bus, names, rounds, conns=4, batch=100):
    """A seismic network: each round has one record for each station, and each station has a queue.

    This creates the queues, and returns each feeder's connection and requests.
    """
    senders, work = [await bus.publisher(BSON) for _ in range(conns)], []
    for index, (conn, request) in enumerate(senders):
        own = names[index::conns]
        requests = [
            request([record(i) | {"queue": name} | ({} if i else {"type": "TOUCH"}) for name in own[at : at + batch]])
            for i in range(rounds + 1)
            for at in range(0, len(own), batch)
        ]
        first = len(own) // batch
        await feed(conn, requests[:first])
        work.append((conn, requests[first:]))
    await asyncio.sleep(2)
    return work


async def network(bus, readers, rounds, queues=2000):
    names, streams = stations(queues), []
    work = await network_feeders(bus, names, rounds)
    for _ in range(readers):
        reader, sid = await bus.open(BSON, names, seq=-1)
        streams.append(reader.drain(bus.get(f"stream/{sid}"), rounds * queues))
    return await bus.rate(max(readers, 1) * rounds * queues, *(feed(*each) for each in work), *streams)


async def network_catchup(bus, rounds=90):
    names = stations(2000)
    await asyncio.gather(*(feed(*each) for each in await network_feeders(bus, names, rounds)))
    await asyncio.sleep(1)

    async def catch_up():
        reader, sid = await bus.open(BSON, names, seq=0, keep=False)
        await reader.drain(bus.get(f"stream/{sid}"), rounds * len(names))

    return await bus.rate(rounds * len(names), catch_up())


WORKLOADS = {
    "send-single": lambda bus: publish(bus, pick, JSON, conns=32, batch=1, posts=1000),
    "send-json": lambda bus: publish(bus, pick, JSON, conns=4, batch=100, posts=400),
    "send-bson": lambda bus: publish(bus, record, BSON, conns=4, batch=100, posts=400),
    "fanout": fanout,
    "fanout-single": lambda bus: fanout(bus, batch=1, posts=1000),
    "pub-single": pub_single,
    "replay": lambda bus: replay(bus, record, BSON, 150_000, 150_000),
    "replay-filter": lambda bus: replay(bus, pick, JSON, 100_000, 10_000, filter={"data.mag": {"$gte": 9}}),
    "window": window,
    "longpoll": longpoll,
    "crowd": crowd,
    "network-send": lambda bus: network(bus, readers=0, rounds=120),
    "network-live": lambda bus: network(bus, readers=20, rounds=10),
    "network-catchup": network_catchup,
}
