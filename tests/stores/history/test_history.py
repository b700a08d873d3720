import json
import os
import random
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import bson
import pytest

from tests.rig import eventually
from tests.rig.daemon import HURRIED
from tests.rig.mongod import ReplicaSet, named

from . import checks, faults
from .actors import BUS, Follower, Operator, Publisher
from .record import MAX_SIZE, QUEUES, SETTINGS, Record

SEED = int(os.environ.get("HISTORY_SEED", 1))
FAULTS = int(os.environ.get("HISTORY_FAULTS", 7))

pytestmark = pytest.mark.timeout(120 + 30 * FAULTS)


@pytest.fixture
def serve(launch, request):
    options = request.getfixturevalue("old") if os.environ.get("HISTORY_FIRST_RELEASE") else {"program": HURRIED}
    return lambda database: launch("--commit-timeout", 5, database=database, config=SETTINGS, **options)


def test_one_server_on_sqlite(serve):
    daemon, rng = serve("sqlite://bus.db"), random.Random(SEED)
    run_history([daemon], faults.of_one_server(daemon, rng), rng, 2 * FAULTS)


def test_three_servers_on_three_members(serve, tmp_path):
    with closing(ReplicaSet(tmp_path / "set", 3)) as members:
        urls = [named(members.url, faults.app_name(n), socketTimeoutMS=faults.SOCKET_TIMEOUT_MS) for n in range(3)]
        daemons, rng = list(map(serve, urls)), random.Random(SEED)
        run_history(daemons, faults.of_a_cluster(daemons, members, rng), rng, FAULTS)
        for daemon in daemons:
            daemon.close()


def run_history(daemons, kinds, rng, fault_count):
    record, urls = Record(), [daemon.url for daemon in daemons]
    stop_writing, stop_reading = threading.Event(), threading.Event()
    publishers = [Publisher(record, urls, index, SEED, stop_writing) for index in range(6)]
    followers = [Follower(record, urls, index, SEED, stop_reading) for index in range(3)]
    actors = [*publishers, Operator(record, urls, 0, SEED, stop_writing), *followers]
    # Every kind comes once before any comes again.
    plan = [name for _ in range(fault_count) for name in rng.sample(sorted(kinds), len(kinds))][:fault_count]

    with ThreadPoolExecutor(len(actors)) as pool:
        running = [pool.submit(actor.run) for actor in actors]

        def let_everyone_publish(after):
            goals = [actor.steps + rng.randrange(1, 4) for actor in publishers]
            eventually(lambda: any(each.done() for each in running) or all(map(has_reached, publishers, goals)), 90)
            assert [each.result() for each in running if each.done()] == []
            lost = list(checks.nothing_is_lost(record))
            assert not lost, f"after {after}: {lost}"

        try:
            let_everyone_publish(after="the start")
            for name in plan:
                kinds[name]()
                let_everyone_publish(after=name)
            stop_writing.set()
            for each in running[: -len(followers)]:
                each.result()
            buses = [daemon.bus(BUS) for daemon in daemons]
            heads = eventually(lambda: heads_at_rest(buses), 60)
            eventually(lambda: all(each.positions[queue] >= heads[queue] for each in followers for queue in heads))
        finally:
            stop_writing.set()
            stop_reading.set()
    assert [each.result() for each in running] == [None] * len(actors)

    breaches = [line for bus in buses for line in check_at_rest(record, bus)]
    assert breaches + [line for check in checks.OF_THE_RECORD for line in check(record)] == []
    sent = [each for own in record.sent.values() for each in own]
    gaps = [item for queues in record.followed.values() for own in queues.values() for item in own]
    print(
        f"\n{len(plan)} faults: {dict(Counter(plan))}\n"
        f"{sum(each.acknowledged < time.monotonic() for each in sent):,} of {len(sent):,} messages acknowledged, "
        f"{sum(map(len, record.drops.values()))} drops, {sum(isinstance(each, range) for each in gaps)} gap notices"
    )


def has_reached(actor, steps):
    return actor.steps >= steps


def heads_at_rest(buses):
    """Once retention has finished, and every server says the same."""
    answers = [bus.get("info?topics=false") for bus in buses]
    shared = {re.sub(r'"readers":\d+', "", answer.text) for answer in answers}  # each server has its own readers
    if any(answer.status_code != 200 for answer in answers) or len(shared) > 1:
        return None
    queues = {name: info for name, info in answers[0].json()["queue"].items() if name in QUEUES}
    limits = {"aged": 0, "size": MAX_SIZE}
    if all(info["size"] <= limits.get(name[:4], 2**40) for name, info in queues.items()):
        return {name: info["endseq"] for name, info in queues.items()}


def check_at_rest(record, bus):
    announced = Counter(each["data"]["name"] for each in bus.read("ANNOUNCEMENT"))
    for queue in QUEUES:
        log, states, info = bus.read(queue, wait=True), bus.get(f"last/{queue}").json(), bus.info(queue)
        for each in [*log, *states.values()]:
            record.saw(each)
        yield from checks.the_log_has_what_retention_may_not_take(record, queue, log)
        yield from checks.the_state_is_each_topics_highest_number(record, queue, states)
        if info is None:
            if log or states or (record.sent[queue] and not queue.startswith("dropped")):
                yield f"{queue} is not listed"
            continue
        first = log[0]["seq"] if log else info["endseq"]
        counted = {"count": len(log), "size": stored_size(bus, queue, log), "startseq": first}
        if not info.items() >= counted.items() or info["topics"].keys() != states.keys():
            yield f"{queue} is described as {info}, and has {counted} and the topics {list(states)}"
        if not 1 <= announced[queue] <= 1 + len(record.drops[queue]):
            yield f"{queue} was announced {announced[queue]} times, and dropped {len(record.drops[queue])}"


def stored_size(bus, queue, log):
    """SQLite keeps a message in the format that it came in, and MongoDB as BSON."""
    if bus.daemon.database.startswith("sqlite"):
        return sum(len(json.dumps(each, separators=",:")) for each in log)
    return sum(len(bson.encode(each)) for each in bus.read(queue, "bson"))
