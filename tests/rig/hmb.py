"""The protocol, spoken plainly, with nothing from the product."""

import json
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import cached_property
from urllib.parse import quote

import bson
from bson.codec_options import DatetimeConversion

from . import eventually


def at(seconds):
    return (datetime(2026, 1, 1) + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def message(data=None, queue="Q", **fields):
    return {"type": "T", "queue": queue, "data": data, **fields}


def seqs(messages):
    return [each["seq"] for each in messages if "seq" in each]


def payloads(messages):
    return [each.get("data") for each in messages if "seq" in each]


class Bus:
    def __init__(self, daemon, name, **options):
        self.daemon, self.name, self.options = daemon, name, options
        self.url = f"{daemon.url}/{name}"

    def request(self, method, path, **options):
        return self.daemon.http.request(method, f"/{self.name}/{path}", **self.options | options)

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, path, content=None, **options):
        return self.request("POST", path, content=content, **options)

    def stream(self, path, **options):
        return self.daemon.http.stream("GET", f"/{self.name}/{path}", **self.options | options)

    def open(self, queue=None, form="json", **fields):
        return Session(self, form, {"queue": queue, **fields})

    def send(self, *messages, form="json"):
        response = self.open(form=form).send(*messages)
        assert response.status_code == 204, response.text

    def fill(self, count, queue="Q", **fields):
        self.send(*(message(n, queue, **fields) for n in range(count)))

    def pub(self, path, data, **options):
        response = self.post(f"pub/{path}", json=data, **options)
        assert response.status_code == 200, response.text
        return response.json()

    def make(self):
        """Publish 0 to `Q`, once. Making a bus in MongoDB can outlast a test's short `--commit-timeout`."""
        eventually(lambda: self.post("pub/Q", json=0, headers={"Idempotency-Key": "0"}).status_code == 200)

    def read(self, queue="Q", form="json", **options):
        """All that is stored, without the EOF."""
        session = self.open({queue: {"seq": 0, "keep": False, **options}}, form)
        assert session.answer["queue"][queue]["error"] is None
        return session.until_eof()

    def info(self, queue="Q"):
        return self.get("info").json()["queue"].get(queue)


class Session:
    def __init__(self, bus, form, fields):
        self.bus, self.form = bus, form
        response = bus.post("open", bson.encode(fields) if form == "bson" else json.dumps(fields))
        assert response.status_code == 200, response.text
        self.answer = bson.decode(response.content) if form == "bson" else response.json()
        self.sid = self.answer["sid"]

    @cached_property
    def start(self):
        return self.answer["queue"]["Q"]["seq"]

    def send(self, *messages, **options):
        body = b"".join(map(bson.encode, messages)) if self.form == "bson" else json.dumps(dict(enumerate(messages)))
        return self.bus.post(f"send/{self.sid}", body, **options)

    def path(self, method, after=None):
        return f"{method}/{self.sid}" + (f"/{quote(after['queue'])}/{after['seq']}" if after else "")

    def recv(self, after=None):
        response = self.bus.get(self.path("recv", after))
        assert response.status_code == 200, response.text
        if self.form == "bson":
            # BSON has dates that Python has not.
            return bson.decode_all(
                response.content, bson.CodecOptions(datetime_conversion=DatetimeConversion.DATETIME_AUTO)
            )
        reply = response.json()
        assert list(reply) == [str(n) for n in range(len(reply))]
        return list(reply.values())

    def take(self, count):
        messages = []
        while len(messages) < count:
            messages += self.recv()
        return messages

    def until_eof(self):
        messages = []
        while not messages or messages[-1] != {"type": "EOF"}:
            messages += self.recv()
        return messages[:-1]

    @contextmanager
    def stream(self, after=None):
        """The messages of a JSON stream, each as soon as its line is whole."""
        with self.bus.stream(self.path("stream", after)) as response:
            assert response.status_code == 200
            yield (json.loads(line.partition(":")[2]) for line in response.iter_lines() if ":" in line)
