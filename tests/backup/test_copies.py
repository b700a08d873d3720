"""A store that is restored with --exact cannot be told from its original."""

import random

import bson
import pytest

from tests.rig import eventually
from tests.rig.hmb import at, message
from tests.rig.nmos import Nmos, family
from tests.rig.sockets import topic_socket
from tests.rig.work import Group

from . import back_up, lines, restore

FLAGS = ("--nmos", "plant", "--nmos-expiry", 600, "--public-url", "http://bus.example")
# Retention has finished with `short` once it has no message.
CONFIG = '[[retention]]\nqueues = "*/short"\nmax_age = 1'
BUSES, QUEUES, TOPICS = ("one", "backup"), ("Q", "a..b", "Zürich", "short"), ("", "a", "b/c", "°")
STORES = ("sqlite", "mongodb")


def fill(daemon, chance):
    """Returns the keyed requests, each with its answer."""
    keyed = []
    for step in range(120):
        bus, queue, topic = daemon.bus(chance.choice(BUSES)), chance.choice(QUEUES), chance.choice(TOPICS)
        head = (bus.info(queue) or {"endseq": 0})["endseq"]
        times = {"starttime": at(start := chance.randrange(1000)), "endtime": at(start + 10)}
        match chance.choices(["json", "binary", "numbered", "keyed", "clear", "drop"], [4, 3, 3, 2, 1, 0.3])[0]:
            case "json":
                data = {"n": step, "text": "ü\u2028", "big": 2**63 - 1, "list": [1.5, None, {"a": True}]}
                bus.send(*[message(data, queue, topic=topic, extra=step)] * chance.randint(1, 5))
            case "binary":
                record = message(chance.randbytes(chance.choice([0, 512, 200_000])), queue, topic=topic, **times)
                bus.open(form="bson", cid="feeder").send(record | {"kind": bson.Int64(1)})
            case "numbered":
                bus.send(message(step, queue, topic=topic, seq=max(0, head + chance.randint(-8, 8)), **times))
            case "keyed":
                options = {"json": step, "headers": {"Idempotency-Key": str(step)}}
                keyed.append((bus.name, queue, options, bus.post(f"pub/{queue}", **options).json()))
            case "clear":
                bus.request("DELETE", f"last/{queue}/{topic or 'a'}")
            case "drop":
                bus.request("DELETE", f"queues/{queue}")
    return keyed


def use_the_other_interfaces(daemon, chance):
    bus, nmos = daemon.bus("one"), Nmos(daemon)
    group = Group(bus, queue="jobs").make(attempts=1)
    bus.fill(20, "jobs")
    taken = [seq for seq, _ in group.take(max=12, lease=3600)]
    chance.shuffle(taken)
    group.ack(*taken[:6])
    group.nack(taken[6], 1)
    eventually(lambda: bus.info("jobs.dead"))
    with topic_socket(bus, "phone") as client:
        client.subscribe("things/+", 5)
        for topic in "abc":
            bus.pub(f"things/{topic}", topic)
        client.acknowledge(client.take(3)[1])
    nmos.register_all(family())
    nmos.subscribe("nodes", fields={"persist": True}, label="node")


def observe(daemon):
    """All that can be seen without changing it. A message's size is its store's own."""
    nmos = Nmos(daemon)
    seen = {
        "buses": daemon.http.get("/buses").json()["buses"],
        "nmos": [nmos.listed(kind) for kind in ("nodes", "devices", "senders")],
        "subscriptions": nmos.get("query/v1.3/subscriptions"),
    }
    for bus in map(daemon.bus, (*BUSES, "plant")):
        seen[bus.name, "groups"] = bus.get("groups").json()
        for name, info in bus.get("info").json()["queue"].items():
            seen[bus.name, name] = {
                "info": info | {"size": None, "readers": None},
                "json": lines(bus, f"sub/{name}?seq=0&keep=false&arrival=true"),
                "bson": [bson.encode(dict(sorted(each.items()))) for each in bus.read(name, "bson")],
                "window": bus.read(name, starttime=at(300), endtime=at(600)),
                "latest": lines(bus, f"sub/{name}?seq=-4&keep=false"),
                "since": lines(bus, f"sub/{name}?since=1h&until=0s&keep=false"),
                "state": bus.get(f"last/{name}").json(),
            }
    return seen


def go_on(daemon, keyed):
    """What it does next: with a retry, with the next messages, with its workers, and with its socket."""
    bus = daemon.bus("one")
    with topic_socket(bus, "phone") as client:
        unacknowledged = [(each["topic"], each["body"]) for each in client.take(2)]
    return {
        "retries": [daemon.bus(name).post(f"pub/{queue}", **options).json() for name, queue, options, _ in keyed],
        "next": [daemon.bus(name).pub(queue, "new") for name in (*BUSES, "new") for queue in (*QUEUES, "new")],
        "jobs": Group(bus, queue="jobs").take(max=100),
        "socket": unacknowledged,
    }


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("target", STORES)
@pytest.mark.parametrize("source", STORES)
def test_an_exact_copy_cannot_be_told_from_its_original(source, target, seed, launch, services, tmp_path):
    def new_store(kind, name):
        if kind == "sqlite":
            return f"sqlite://{tmp_path}/{name}.db"
        services(kind).wipe()
        return services(kind).url

    chance = random.Random(f"{source} {target} {seed}")
    original = launch(*FLAGS, database=new_store(source, "original"), config=CONFIG)
    keyed = fill(original, chance)
    use_the_other_interfaces(original, chance)
    eventually(lambda: not any((original.bus(name).info("short") or {}).get("count") for name in BUSES))
    file = back_up(original)
    expected = observe(original), go_on(original, keyed)
    original.close()

    restore(file, database := new_store(target, "copy"), "--exact")
    copy = launch(*FLAGS, database=database, config=CONFIG)
    seen = observe(copy)
    for key in expected[0].keys() | seen.keys():
        assert (key, seen.get(key)) == (key, expected[0].get(key))
    assert go_on(copy, keyed) == expected[1]
