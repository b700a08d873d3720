"""A server that is cut off, or whose writes are held up, while the others go on."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.rig import eventually, new_name
from tests.rig.daemon import HURRIED
from tests.rig.hmb import message, seqs
from tests.rig.mongod import named


@pytest.fixture
def pair(replica_set, launch):
    """One bus on two servers, of which MongoDB knows the second as "late"."""
    name, urls = new_name(), (replica_set.url, named(replica_set.url, "late"))
    return lambda *flags: [launch(*flags, database=url, program=HURRIED).bus(name) for url in urls]


def test_a_server_that_was_cut_off_while_messages_expired_stores_at_the_true_head(pair, replica_set):  # fault 17
    ahead, late = pair("--max-age", "1s")
    late.fill(1)
    messages = replica_set.client[late.name]["busserver.messages"]
    with ExitStack() as cuts:
        for member in replica_set.members:
            cuts.enter_context(member.cut_off("late"))
        eventually(lambda: "cannot follow" in late.daemon.log)
        ahead.fill(20)
        eventually(lambda: messages.count_documents({"queue": "Q"}) == 0)

    def read_or_publish(n):
        if n % 2:
            return late.get("sub/Q?keep=false")
        return eventually(lambda: (answer := late.post("pub/Q", "0")).status_code != 503 and answer.json())

    with replica_set.primary().delaying(["find", "aggregate"], 0.2, appName="late"), ThreadPoolExecutor(8) as pool:
        numbers = [answer["seq"] for answer in list(pool.map(read_or_publish, range(16)))[::2]]
    assert (min(numbers) >= 21, len(set(numbers))) == (True, 8), numbers


def test_a_late_write_of_state_does_not_bring_back_a_cleared_topic(pair, replica_set):  # field fault 24
    ahead, late = pair("--max-age", "1s")
    primary, topics = replica_set.primary(), f"{late.name}.busserver.topics"
    documents = primary.client[late.name]["busserver.topics"]

    def is_held():
        wanted = {"currentOp": 1, "appName": "late", "command.update": "busserver.topics"}
        return primary.client.admin.command(wanted)["inprog"]

    # With a document for the topic, the first write is the one that has the value.
    late.pub("Q/t", "first")
    eventually(lambda: documents.find_one({"queue": "Q", "latest.seq": 0}))
    with primary.delaying(["update"], 10, mode={"times": 1}, appName="late", namespace=topics):
        late.pub("Q/t", "held up")
        eventually(is_held)
        ahead.request("DELETE", "last/Q/t")
        eventually(lambda: documents.count_documents({"queue": "Q"}) == 0)
        assert is_held()
        eventually(lambda: not is_held())
    late.daemon.restart()
    assert [bus.get("last/Q/t").status_code for bus in (ahead, late)] == [404, 404]


def test_a_live_reader_on_another_server_gets_a_request_that_fills_its_own_hole(cluster):  # field fault 23
    writer, reader = cluster()
    writer.fill(1)
    with reader.open({"Q": {}}).stream() as stream:
        for n in range(1, 20, 2):
            writer.send(message(seq=n + 1), message(seq=n))
            assert seqs([next(stream), next(stream)]) == [n, n + 1]


def test_a_bus_of_httpmsgbus_is_taken_on_while_a_member_is_down(cluster, replica_set):  # field fault 19
    (bus,) = cluster(1)
    capped = replica_set.client.old.create_collection("Q", capped=True, size=2**20)
    capped.create_index("seq", unique=True)
    capped.insert_one(message("old", seq=0))
    next(member for member in replica_set.members if member is not replica_set.primary()).kill()
    assert (bus.daemon.bus("old").pub("Q", "new")["seq"], bus.pub("Q", "beside")["seq"]) == (1, 0)
