"""A load generator for any HMB server on loopback. A workload is bounded in count and time, and fails unless
every message arrives."""

import asyncio
import json
import os
import time
import uuid
from datetime import datetime, timedelta

import bson
import uvloop

JSON, BSON = "application/json", "application/bson"
MARK = b"LOADMSG"  # the type of every message: readers count it instead of parsing
EPOCH = datetime(2026, 1, 1)
DEADLINE_S = 300


def stamp(seconds):
    return (EPOCH + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def pick(i):
    """An event message of about 300 bytes."""
    data = {
        "id": f"pick/{i:012d}", "net": "GE", "sta": f"S{i % 50:03d}", "phase": "P",
        "mag": i % 100 / 10, "snr": 12.5, "pos": {"lat": 52.38, "lon": 13.06}, "tags": ["auto", "z"],
    }  # fmt: skip
    return {"type": MARK.decode(), "queue": "Q", "topic": "PICK",
            "starttime": stamp(i), "endtime": stamp(i + 1), "data": data}  # fmt: skip


def record(i):
    """A waveform message: 512 opaque bytes that cover one second."""
    return {"type": MARK.decode(), "queue": "Q", "topic": f"00_BH{'ZNE'[i % 3]}_D",
            "starttime": stamp(i), "endtime": stamp(i + 1), "data": os.urandom(512)}  # fmt: skip


def encode(messages, form):
    if form == JSON:
        return json.dumps(dict(enumerate(messages))).encode()
    return b"".join(map(bson.encode, messages))


class Conn(asyncio.Protocol):
    """One keep-alive connection, with one request under way at a time."""

    def connection_made(self, transport):
        self.transport, self.on_data, self.done = transport, None, None

    def data_received(self, data):
        if self.done and not self.done.cancelled():
            self.on_data(data)

    def connection_lost(self, error):
        if self.done and not self.done.done():
            self.done.set_exception(ConnectionError("the server closed the connection"))

    def begin(self, request, on_data):
        self.done, self.on_data = asyncio.get_running_loop().create_future(), on_data
        self.transport.write(request)
        return self.done

    def call(self, request):
        """The body of the reply."""
        buffer = bytearray()

        def on_data(data):
            buffer.extend(data)
            head, found, body = bytes(buffer).partition(b"\r\n\r\n")
            if not found:
                return
            head = head.lower()
            if b"chunked" in head:
                if not body.endswith(b"\r\n0\r\n\r\n"):
                    return
                body = dechunk(body)
            elif b"content-length:" in head and len(body) < int(head.split(b"content-length:")[1].split()[0]):
                return
            if head[9:10] == b"2":
                self.done.set_result(body)
            else:
                self.done.set_exception(RuntimeError(f"HTTP {head[9:12]!r}: {body[:200]!r}"))

        return self.begin(request, on_data)

    def drain(self, request, wanted):
        """Read a chunked reply until `wanted` messages have passed."""
        seen, tail, left, pending, in_body = 0, b"", 0, b"", False

        def on_data(data):
            nonlocal seen, tail, left, pending, in_body
            data, pending, at = pending + data, b"", 0
            if not in_body:
                at = data.find(b"\r\n\r\n") + 2
                if at < 2:
                    pending = data
                    return
                in_body = True
                if b"chunked" not in data[:at].lower():
                    left = 1 << 60
            parts = [tail]
            while at < len(data):
                if not left:
                    end = data.find(b"\r\n", at + 2)
                    if end < 0:
                        pending = data[at:]
                        break
                    left, at = int(data[at + 2 : end], 16), end + 2
                    if not left:
                        break
                parts.append(data[at : at + left])
                at, left = at + len(parts[-1]), left - len(parts[-1])
            text = b"".join(parts)
            seen, tail = seen + text.count(MARK), text[1 - len(MARK) :]
            if seen >= wanted and not self.done.done():
                self.done.set_result(seen)

        return self.begin(request, on_data)


def dechunk(body):
    parts, at = [], 0
    while size := int(body[at : (end := body.index(b"\r\n", at))], 16):
        parts.append(body[end + 2 : end + 2 + size])
        at = end + size + 4
    return b"".join(parts)


class Bus:
    def __init__(self, port, pid):
        self.port, self.pid, self.name, self.conns = port, pid, "load" + uuid.uuid4().hex[:8], []

    async def connect(self):
        loop = asyncio.get_running_loop()
        self.conns.append((await loop.create_connection(Conn, "127.0.0.1", self.port))[1])
        return self.conns[-1]

    def close(self):
        for conn in self.conns:
            conn.done = None
            conn.transport.abort()

    def get(self, path):
        return f"GET /{self.name}/{path} HTTP/1.1\r\nHost: 127.0.0.1:{self.port}\r\n\r\n".encode()

    def post(self, path, body, form):
        head = f"POST /{self.name}/{path} HTTP/1.1\r\nHost: 127.0.0.1:{self.port}\r\nContent-Type: {form}\r\n"
        return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body

    async def open(self, form, queues=("Q",), **subscription):
        conn = await self.connect()
        params = {"heartbeat": 60, "queue": dict.fromkeys(queues, subscription)} if subscription else {}
        dump, load = (bson.encode, bson.decode) if form == BSON else (lambda d: json.dumps(d).encode(), json.loads)
        return conn, load(await conn.call(self.post("open", dump(params), form)))["sid"]

    async def publisher(self, form):
        """A function that sends a list of messages, on a bus whose queue exists."""
        conn, sid = await self.open(form)
        touch = [{"type": "TOUCH", "queue": "Q", "starttime": stamp(-2), "endtime": stamp(-1), "data": {}}]
        await conn.call(self.post(f"send/{sid}", encode(touch, form), form))
        return conn, lambda messages: self.post(f"send/{sid}", encode(messages, form), form)

    async def fill(self, make, form, count):
        conn, request = await self.publisher(form)
        for start in range(0, count, 1000):
            await conn.call(request([make(i) for i in range(start, start + 1000)]))
        await asyncio.sleep(1)

    def cpu(self):
        if not self.pid:
            return 0.0
        with open(f"/proc/{self.pid}/stat") as stat:
            fields = stat.read().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def rss_kb(self):
        with open(f"/proc/{self.pid}/status") as status:
            return int(next(line for line in status if line.startswith("VmRSS")).split()[1])

    async def rate(self, count, *work):
        cpu, start = self.cpu(), time.perf_counter()
        await asyncio.gather(*work)
        figures = {"per_s": round(count / (time.perf_counter() - start))}
        return figures | ({"cpu_us_each": round((self.cpu() - cpu) / count * 1e6, 2)} if self.pid else {})


def run(workload, port, pid=None, deadline=DEADLINE_S):
    """The figures of `workload(bus)`, on a new bus."""

    async def bounded():
        bus = Bus(port, pid)
        try:
            return await asyncio.wait_for(workload(bus), deadline)
        finally:
            bus.close()

    return uvloop.run(bounded())
