"""The clients. Each runs in a thread until `stop` is set, and takes any error but a 4xx as part of life."""

import json
import random
import time
from contextlib import suppress
from itertools import count

import httpx

from .record import QUEUES, TOPICS, Drop, Sent

BUS = "history"


class Failed(Exception):
    """The server was away, answered 503, or has forgotten the session."""


class Actor:
    def __init__(self, record, urls, index, seed, stop):
        self.record, self.urls, self.index, self.stop = record, urls, index, stop
        self.random = random.Random(f"{seed}/{type(self).__name__}/{index}")
        self.home = urls[index % len(urls)]
        self.http = httpx.Client(timeout=8, trust_env=False)
        self.steps = 0

    def call(self, method, url, path, **options):
        try:
            response = self.http.request(method, f"{url}/{BUS}/{path}", **options)
        except httpx.TransportError:
            response = None
        if response is None or response.status_code == 503 or "unknown session" in response.text[:20]:
            time.sleep(0.03)
            raise Failed
        assert response.status_code < 300 or (method, response.status_code) == ("DELETE", 404), response.text
        return response

    def open(self, url, starts, **options):
        queues = {queue: {"seq": seq, "wait": True, **options} for queue, seq in starts.items()}
        answer = self.call("POST", url, "open", json={"queue": queues, "gaps": True, "heartbeat": 1}).json()
        if any(each["error"] for each in answer["queue"].values()):
            raise Failed
        return answer["sid"]

    def receive(self, url, sid):
        # Without a cursor, a reply that is lost is skipped. So any failure ends the session's use.
        return list(self.call("GET", url, f"recv/{sid}").json().values())


class Publisher(Actor):
    """Every other one has keys, tries until it is answered, and repeats an old request now and then."""

    def run(self):
        self.has_keys, self.answered = self.index % 2 == 0, []
        for number in count():
            if self.stop.is_set():
                return
            if self.answered and self.random.random() < 0.1:
                self.send(*self.random.choice(self.answered[-50:]))
            else:
                self.publish(f"{self.index}.{number}")

    def publish(self, request):
        starts, messages, sent = {}, [], []
        for queue in self.random.sample(QUEUES, self.random.choice([1, 1, 3, 8])):
            numbers = self.numbers_to_ask_for(queue)
            starts[queue] = min([self.record.heads[queue], *(seq for seq in numbers if seq is not None)])
            for seq in numbers:
                id, topic = f"{request}.{len(sent)}", self.random.choice(TOPICS)
                kind = "TOMBSTONE" if self.random.random() < 0.15 else "T"
                padding = "x" * (self.random.choice([10_000, 60_000]) if queue.startswith("sized") else 0)
                data = {"id": id, "request": request, "padding": padding}
                messages.append({"type": kind, "queue": queue, "topic": topic, "seq": seq, "data": data})
                sent.append(Sent(id, self.index, queue, topic, kind == "TOMBSTONE", seq, len(padding) + 300))
                self.record.sent[queue].append(sent[-1])
        if self.send(request, json.dumps(messages)):
            for each in sent:
                each.acknowledged = time.monotonic()
            self.read_back(request, starts, sent)
            self.steps += 1

    def numbers_to_ask_for(self, queue):
        """None lets the server choose."""
        head, floor = self.record.heads[queue], self.record.floors[queue]
        kind = self.random.random()
        if kind < 0.06:  # a jump, part of whose hole the same request fills
            return [head + 6, head + 4]
        if kind < 0.14:  # a hole, or a number that is taken
            return [max(0, head - self.random.randrange(1, 8))]
        if kind < 0.2:  # a batch across the floor
            return list(range(max(0, floor - 2), floor + 2))
        return [None] * self.random.choice([1, 1, 1, 4])

    def send(self, request, body):
        url, headers = self.home, {"Idempotency-Key": request} if self.has_keys else {}
        while True:
            with suppress(Failed):
                self.call("POST", url, f"send/{self.open(url, {})}", content=body, headers=headers)
                self.answered += [(request, body)] if self.has_keys else []
                return True
            if not self.has_keys or self.stop.is_set():
                return False
            url = self.random.choice(self.urls)

    def read_back(self, request, starts, sent):
        """On any server, a new reader must find what has been acknowledged."""
        while not self.stop.is_set():
            with suppress(Failed):
                url, found = self.random.choice(self.urls), []
                sid = self.open(url, starts, keep=False, filter={"data.request": request})
                while {"type": "EOF"} not in found and not self.stop.is_set():
                    found += self.receive(url, sid)
                ids = {each["data"]["id"] for each in found if "seq" in each}
                for each in found:
                    if "seq" in each:
                        self.record.saw(each)
                if {"type": "EOF"} in found:
                    self.record.missed += [(each, time.monotonic()) for each in sent if each.id not in ids]
                return


class Follower(Actor):
    """It follows every queue on its own server, and opens a new session at its positions after any failure."""

    def run(self):
        self.positions, followed = dict.fromkeys(QUEUES, 0), self.record.followed[self.index]
        while not self.stop.is_set():
            with suppress(Failed):
                sid = self.open(self.home, self.positions)
                while not self.stop.is_set():
                    for each in self.receive(self.home, sid):
                        if gap := each.get("gap"):
                            followed[gap["queue"]].append(range(gap["seq"], gap["endseq"] + 1))
                            self.positions[gap["queue"]] = gap["endseq"] + 1
                        elif "seq" in each:
                            self.record.saw(each)
                            followed[each["queue"]].append(each["seq"])
                            self.positions[each["queue"]] = each["seq"] + 1
                    self.steps += 1


class Operator(Actor):
    """It looks at the floors, for the publishers to aim at, and drops queues."""

    def run(self):
        while not self.stop.wait(0.3):
            url, queue = self.random.choice(self.urls), f"dropped{self.random.randrange(3)}"
            with suppress(Failed):
                for name, info in self.call("GET", url, "info").json()["queue"].items():
                    self.record.floors[name] = info["startseq"]
                if self.random.random() < 0.3:
                    self.record.drops[queue].append(drop := Drop())
                    self.call("DELETE", url, f"queues/{queue}")
                    drop.ended = time.monotonic()
                self.steps += 1
