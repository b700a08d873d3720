import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import httpx

from tests.rig import eventually
from tests.rig.hmb import message, payloads, seqs


def test_sigkill_under_publishers_loses_and_doubles_nothing(start):
    daemon = start()
    bus, stop, rng = daemon.bus(), threading.Event(), random.Random(1)
    acknowledged = {name: [] for name in ("keyed0", "keyed1", "plain0", "plain1")}

    def publish(name):
        """A publisher with a key tries until it is answered. One without never repeats itself."""
        for n in count():
            batch = [[name, n, part] for part in range(3)]
            while not stop.is_set():
                with suppress(httpx.TransportError):
                    headers = {"Idempotency-Key": f"{name}{n}"} if "keyed" in name else {}
                    if bus.open().send(*map(message, batch), headers=headers).status_code == 204:
                        acknowledged[name] += batch
                        break
                stop.wait(0.02)
                if "plain" in name:
                    break
            if stop.is_set():
                return

    def progress():
        goals = {name: len(done) + rng.randrange(10, 40) for name, done in acknowledged.items()}
        eventually(lambda: all(len(acknowledged[name]) > goal for name, goal in goals.items()))

    with ThreadPoolExecutor(4) as pool:
        publishers = [pool.submit(publish, name) for name in acknowledged]
        try:
            for _ in range(6):
                progress()
                daemon.restart()
            progress()
        finally:
            stop.set()
        for publisher in publishers:
            publisher.result()
    stored = bus.read()
    assert seqs(stored) == list(range(len(stored)))
    for name, done in acknowledged.items():
        own = [tuple(data) for data in payloads(stored) if data[0] == name]
        assert own == sorted(set(own))
        assert set(map(tuple, done)) <= set(own)
    assert len(bus.read("ANNOUNCEMENT")) == 1


def test_retention_by_size_moves_a_reader_to_the_oldest_and_says_so(start):  # field fault 3
    bus = start("-q", 1).bus()
    behind = bus.open({"Q": {"wait": True, "keep": False}}, gaps=True)
    for _ in range(3):
        bus.send(*(message("x" * 10_000) for _ in range(100)))
    info = eventually(lambda: (info := bus.info())["size"] <= 2**20 and info)
    first = info["startseq"]
    assert (info["size"] > 0.8 * 2**20, info["count"]) == (True, 300 - first)
    resumed = bus.open({"Q": {"seq": 5, "keep": False}}, gaps=True)
    assert resumed.start == first
    for session, seq in ((behind, 0), (resumed, 5)):
        gap, *rest = session.until_eof()
        assert (gap["gap"], seqs(rest)) == ({"queue": "Q", "seq": seq, "endseq": first - 1}, list(range(first, 300)))
    bus.send(message("reused", seq=5))
    assert payloads(bus.read(seq=300)) == ["reused"]


def test_numbering_state_and_keys_outlive_retention_and_a_crash(start):  # field fault 4
    daemon = start("--max-age", "1s")
    bus = daemon.bus()

    def send():
        assert (
            bus.open().send(message(0, topic="t"), message(1, topic="t"), headers={"Idempotency-Key": "k"}).status_code
            == 204
        )

    send()
    eventually(lambda: bus.info()["count"] == 0)
    daemon.flags = ["-c", "0"]
    daemon.restart()
    assert (bus.info()["startseq"], bus.info()["endseq"], list(bus.info()["topics"])) == (2, 2, ["t"])
    send()
    bus.fill(1)
    assert seqs(bus.read()) == [2]


def test_the_file_sets_retention_by_pattern(start):
    bus = start(config='[[retention]]\nqueues = "*/short*"\nmax_age = "1s"\n').bus()
    bus.send(message(0, "long"), message(0, "short1"))
    eventually(lambda: bus.info("short1")["count"] == 0)
    assert bus.info("long")["count"] == 1
