"""Workers and servers that are killed at random while a group works through its queue."""

import random
import subprocess
import sys
import time
from collections import Counter, defaultdict

from . import eventually
from .hmb import message
from .work import Group

JOBS, ATTEMPTS = 1500, 4

# It writes a line before each take, for each job, and after each acknowledgement. Every 50th job always fails.
WORKER = """
import json, os, random, sys, time, urllib.request
note = lambda *words: os.write(1, (" ".join(map(str, words)) + "\\n").encode())
def post(route, query, body=None):
    url = f"{random.choice(sys.argv[1:])}/{route}/Q/g?{query}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(url, json.dumps(body).encode() if body else b"", 5).read()
while True:
    try:
        asked = time.monotonic()
        jobs = [json.loads(line) for line in post("take", "max=5&wait=1&lease=1").splitlines()]
        for job in jobs:
            note("took", job["seq"], job["_attempt"], asked)
        time.sleep(0.03)
        if good := [job["seq"] for job in jobs if job["seq"] % 50]:
            post("ack", "", good)
            for seq in good:
                note("acked", seq, 0, time.monotonic())
        if bad := [job for job in jobs if not job["seq"] % 50]:
            post("nack", "", bad)
    except Exception:
        time.sleep(0.05)
"""


def work_through_kills(buses, folder, kills, other_fault=None):
    """Every job is done or dead, none is dead twice, and none comes again once it has been acknowledged."""
    chance, group = random.Random(19), Group(buses[0]).make(attempts=ATTEMPTS, ordered=True)
    buses[0].send(*(message(n, topic=str(n % 37)) for n in range(JOBS)))
    with open(folder / "notes", "ab") as notes:

        def worker():
            return subprocess.Popen([sys.executable, "-I", "-c", WORKER, *(each.url for each in buses)], stdout=notes)

        workers = [worker() for _ in range(3)]
        try:
            for turn in range(kills):
                time.sleep(chance.uniform(0.2, 0.6))
                (victim := workers.pop(chance.randrange(3))).kill()
                victim.wait()
                workers.append(worker())
                other_fault() if other_fault and turn == kills // 2 else chance.choice(buses).daemon.restart()
            eventually(
                lambda: buses[0].get("groups/Q/g").is_success and sum(group.figures("done", "dead")) == JOBS, 120
            )
        finally:
            for each in workers:
                each.kill()
                each.wait()
    [dead_count] = group.figures("dead")
    eventually(lambda: buses[0].info("Q.dead")["endseq"] >= dead_count)
    dead = Counter(each["origin"]["seq"] for each in buses[0].read("Q.dead"))
    assert (set(dead.values()), len(dead)) == ({1}, dead_count)
    assert dead.keys() >= set(range(0, JOBS, 50))
    _check_notes((folder / "notes").read_text(), dead)


def _check_notes(text, dead):
    took, acked = defaultdict(list), {}
    for kind, seq, attempt, at in map(str.split, text.splitlines()):
        if kind == "took":
            took[int(seq)].append((int(attempt), float(at)))
        else:
            acked.setdefault(int(seq), float(at))
    assert took.keys() | dead.keys() == set(range(JOBS))
    for seq, takes in took.items():
        attempts = [attempt for attempt, _ in takes]
        assert len(set(attempts)) == len(attempts) and max(attempts) <= ATTEMPTS, seq
        assert all(asked < acked.get(seq, float("inf")) for _, asked in takes), seq
