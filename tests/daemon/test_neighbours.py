"""No client can stall or starve the others. These assert on refusals and on memory; the benchmark has the times."""

import gzip
import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pytest
from websockets.exceptions import ConnectionClosed

from busserver import BusError, Client
from tests.rig import costly, eventually
from tests.rig.costly import MB, refused
from tests.rig.hmb import message, payloads, seqs
from tests.rig.sockets import topic_socket
from tests.rig.users import bearer

from .test_limits import cap_memory

ON_EACH_STORE = ["info on many topics", "ten megabytes of lines", "a million numbers in the other format"]
SLOW_FILTER = {"$or": [{"data": -n} for n in range(1, 10)] + [{"data": {"$gte": 0}}]}


@pytest.fixture
def hog(launch):
    """The bus of a user who is not the only one."""
    return lambda *flags, **options: launch(*costly.FLAGS, *flags, config=costly.USERS, **options).bus(**bearer("hog"))


def run_case(name, bus):
    for _ in costly.CASES[name](bus):
        pass
    assert bus.daemon.memory_mb("VmHWM") < 400
    eventually(lambda: costly.in_flight(bus.daemon) == 0)


@pytest.mark.parametrize("name", costly.CASES)
def test_a_costly_request_gets_its_answer_within_the_memory(hog, name):  # field faults 44 to 50
    run_case(name, hog(preexec_fn=cap_memory))


@pytest.mark.parametrize("name", ON_EACH_STORE)
def test_so_it_does_on_mongodb(hog, mongod, name):
    run_case(name, hog("--commit-timeout", 60, database=mongod.url))


def test_one_caller_gets_half_of_the_sessions_on_however_many_buses(hog):
    daemon = hog("--max-sessions", 4).daemon
    for name, limit in (("hog", "max_share of max_sessions"), ("other", "(max_sessions)")):
        for _ in range(2):
            daemon.bus(**bearer(name)).open()
        refused(daemon.bus(**bearer(name)).post("open"), 503, limit)


def test_one_caller_gets_half_of_the_subscriptions_and_gives_them_back(hog):
    bus = hog("--max-subscriptions", 10, "-t", 1)
    costly.make_queues(bus, 1000)

    def held():
        return bus.daemon.metric("busserver_subscriptions", **bearer("other")) - own

    own = 0
    own = held()  # NMOS follows its queues
    bus.daemon.close()
    bus.daemon.flags += ["--max-subscriptions", str(int(own) + 100)]
    bus.daemon.start()
    many = [f"q{n}" for n in range(70)]
    refused(bus.post("open", json.dumps({"queue": dict.fromkeys(many)})), 503, "max_share of max_subscriptions")
    refused(bus.get("sub/" + ",".join(many)), 503, "max_share of max_subscriptions")
    with topic_socket(bus, "hog") as client:
        assert client.error("stream/subscribe", {"target_topic": "#"}) == 1003
        assert held() == 0
        client.subscribe("q1/#")
        with bus.stream("sub/q1,q2"), bus.stream("sub/" + ",".join(many[:40]), **bearer("other")):
            assert held() == 43
    bus.open({name: {"filter": {f"f{n}": 1 for n in range(20)}} for name in many[:2]})
    assert 22 <= held() < 30  # the filter counts, once
    eventually(lambda: held() == 0)


def test_large_uploads_at_once_all_get_through_a_small_budget(launch):
    bus, text = launch("--max-pending", 4, "--no-fsync").bus(), os.urandom(1_500_000).hex()
    bodies = [(text, {}), (gzip.compress(text.encode()), {"Content-Encoding": "gzip"})] * 4
    with ThreadPoolExecutor(len(bodies)) as pool:
        answers = list(pool.map(lambda each: bus.post("pub/Q", each[0], headers=each[1]).status_code, bodies))
    assert (answers, payloads(bus.read())) == ([200] * 8, [text] * 8)


def test_a_caller_past_its_share_is_told_on_http_and_on_a_socket(hog):
    bus = hog("--max-pending", 4, "--commit-timeout", 1)
    request = costly.head(bus, "POST pub/Q", f"Content-Length: {3 * MB}")
    with ExitStack() as stack:
        for size in (MB, MB - 1000, MB):  # the last may overdraw
            before = costly.in_flight(bus.daemon)
            stack.enter_context(bus.daemon.connect(request + bytes(size)))
            eventually(lambda wanted=before + size: costly.in_flight(bus.daemon) == wanted)
        refused(bus.post("pub/Q", b"x" * 500_000), 503, "max_share of max_pending")
        with topic_socket(bus, "hog") as client, pytest.raises(ConnectionClosed, match=r"1013.*max_share"):
            client.ask("Q", "x" * 900_000)
        costly.others_can_publish(bus, 500_000)
    eventually(lambda: costly.in_flight(bus.daemon) == 0)


@pytest.mark.parametrize("form", ["json", "bson"])
def test_messages_that_are_matched_in_a_thread_keep_their_order_among_the_rest(bus, form):
    live = bus.open({"Q": {"wait": True, "filter": SLOW_FILTER}}, form)
    arrays = [[n] * (30_000 if n % 3 else 1) if n % 4 else [-99] * 30_000 for n in range(12)]
    for array in arrays:
        bus.send(message(array, topic=str(array[0])))
    wanted = [n for n in range(12) if n % 4]
    assert seqs(live.take(9)) == seqs(bus.read(form=form, filter=SLOW_FILTER)) == wanted
    assert seqs(bus.get("last/Q", params={"filter": json.dumps(SLOW_FILTER)}).json().values()) == wanted


def test_a_reader_whose_filter_asks_too_much_is_told_on_every_route(launch):
    bus = launch("--max-filter-steps", 50_000).bus()
    bus.send(message([0], topic="a"))
    bus.send(message([1] * 30_000, topic="b"))
    options, query = {"Q": {"seq": 0, "filter": SLOW_FILTER}}, {"filter": json.dumps(SLOW_FILTER)}
    session = bus.open(options)
    assert seqs(session.recv()) == [0]
    for route in ("recv", "recv", "stream"):
        refused(bus.get(session.path(route)), 422, "message 1 of 'Q' (max_filter_steps)")
    with bus.open(options).stream() as stream:
        assert [each["type"] for each in stream] == ["T", "ERROR"]
    refused(bus.get("last/Q", params=query), 422, "max_filter_steps")
    with bus.stream("sub/Q", params=query | {"seq": 1}, headers={"Accept": "text/event-stream"}) as events:
        lines = events.iter_lines()
        assert [next(lines) for _ in range(4)][2:] == ["id: end", "event: error"]
    with Client(bus.url) as client, pytest.raises(BusError, match="max_filter_steps"):
        list(client.subscribe("Q", seq=0, filter=SLOW_FILTER))


def test_after_an_error_notice_the_response_is_cut_unless_its_client_asked_for_a_position(launch):
    bus = launch("--max-filter-steps", 50_000).bus()
    bus.send(message([0]), message([1] * 30_000))
    for keep in (True, False):
        query = {"seq": 0, "keep": keep, "filter": json.dumps(SLOW_FILTER)}
        with pytest.raises(httpx.RemoteProtocolError, match="incomplete chunked read"):
            bus.get("sub/Q", params=query)
        lines = bus.get("sub/Q", params=query | {"position": True}).text.splitlines()
        assert [json.loads(line)["type"] for line in lines] == ["POSITION", "T", "ERROR"]


def test_a_batch_that_is_checked_in_pieces_names_its_bad_message_and_stores_nothing(any_bus):
    messages = [message(bytes(1000))] * 500 + [message(bytes(300_000)), message(1, queue="a/b")]
    refused(any_bus.open(form="bson").send(*messages), 400, "message 501: queue")
    assert any_bus.info() is None


def test_stalled_uploads_do_not_hold_up_another_callers_large_ones(hog):
    bus = hog()
    with ExitStack() as stack, ThreadPoolExecutor(5) as pool:
        for size in (8_000_000, 8_000_000, 8_000_000, 2_000_000):
            before = costly.in_flight(bus.daemon)
            stack.enter_context(
                bus.daemon.connect(costly.head(bus, "POST pub/Q", "Content-Length: 9999999") + bytes(size))
            )
            eventually(lambda wanted=before + size: costly.in_flight(bus.daemon) == wanted)
        list(pool.map(lambda _: costly.others_can_publish(bus, 9_500_000), range(5)))


def test_a_socket_that_does_not_read_its_acknowledgement_holds_none_of_the_budget(hog):
    bus = hog()
    with topic_socket(bus, "hog", max_queue=1) as client:
        client.subscribe("BIG")
        for _ in range(6):
            bus.pub("BIG", "x" * 9_000_000)
        client.send("Q", "x" * 2_000_000, message_id=1)
        eventually(lambda: bus.info() and costly.in_flight(bus.daemon) == 0)


def test_a_resumed_event_stream_is_told_of_a_filter_that_asks_too_much(launch):
    bus = launch("--max-filter-steps", 50_000).bus()
    bus.send(message([0]), message([1] * 30_000))
    query = {"filter": json.dumps(SLOW_FILTER), "keep": False}
    with bus.stream("sub/Q", params=query, headers={"Accept": "text/event-stream", "Last-Event-ID": "0"}) as events:
        assert "event: error" in events.iter_lines()
    bus.daemon.wait_for_readers(0, "sub")


def test_a_reader_with_qlen_gets_what_was_matched_while_the_head_moved_on(any_bus):
    slow = {"$or": [{"data": -n} for n in range(1, 60)] + [{"data": 1}]}
    # Opened first, so that the message is in memory and matching begins at once. A read of the store could come late.
    session = any_bus.open({"Q": {"seq": 0, "qlen": 1, "filter": slow, "wait": True}})
    any_bus.send(message([1] * 50_000))
    with session.stream() as stream:
        any_bus.fill(5)
        assert next(stream)["seq"] == 0
