import signal

import bson

from tests.rig import eventually
from tests.rig.hmb import at, message

from . import output, run, spawn


def test_a_bus_moves_from_sqlite_to_mongodb_across_an_interruption(any_bus, services):
    source, target = any_bus, services("daemon-mongodb").bus()
    source.open(form="bson", cid="feed").send(
        message(b"\0", "A", seq=70, topic="t", starttime=at(0)), message(bson.Int64(1), "A", seq=90)
    )
    for _ in range(4):
        source.send(*(message("x" * 2000) for _ in range(2500)))
    with spawn("relay", source.url, target.url) as relay:
        eventually(target.info)
        relay.kill()
    assert b"Copied" in output("relay", source.url, target.url)
    assert output("relay", source.url, target.url) == b"Copied 0 messages.\n"
    for queue in ("A", "Q"):
        assert target.read(queue, "bson") == source.read(queue, "bson")


def test_follow_copies_new_messages_and_queues(any_bus):
    target = any_bus.daemon.bus()
    with spawn("relay", any_bus.url, target.url, "--follow") as relay:
        try:
            for queue in "ABA":
                any_bus.fill(2, queue)
                eventually(lambda queue=queue: target.info(queue) and target.read(queue) == any_bus.read(queue))
        finally:
            relay.send_signal(signal.SIGINT)
        assert (relay.wait(), relay.stderr.read()) == (130, b"")


def test_a_queue_with_other_messages_is_left_alone(any_bus):
    target = any_bus.daemon.bus()
    any_bus.send(
        message("a"),
        message("b"),
        message("c", "R"),
        message(queue="holed", seq=0),
        message(queue="holed", seq=9),
        message(queue="dropped"),
    )
    target.send(message("other"), message(queue="holed", seq=4), message(queue="dropped"))
    target.request("DELETE", "queues/dropped")
    result = run("relay", any_bus.url, target.url)
    assert (result.returncode, result.stderr.endswith(b"not copied whole: Q, dropped, holed\n")) == (1, True)
    assert (len(target.read()), target.read("R")) == (1, any_bus.read("R"))
