"""Clients that close, reset or half-close, with and without TLS, and with and without uvloop."""

import json
import signal
import socket
import struct
import sys
from contextlib import ExitStack, contextmanager

import httpx
import pytest

from tests.rig import eventually
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads, seqs

from .test_connections import post, request, statuses, stored, until_closed

HIDE_UVLOOP = "import runpy, sys; sys.modules['uvloop'] = None; del sys.argv[0]; runpy.run_path(sys.argv[0])"
WITHOUT_UVLOOP = [sys.executable, "-c", HIDE_UVLOOP, STEPPED[-1]]


@pytest.fixture(params=["plain", "TLS", "plain, asyncio", "TLS, asyncio"])
def bus(request, launch, certificate):
    """Its `connect` gives a socket that speaks whatever the server does."""
    has_tls, program = "TLS" in request.param, WITHOUT_UVLOOP if "asyncio" in request.param else STEPPED
    daemon = launch(*(certificate.flags if has_tls else ()), "--no-fsync", program=program)
    bus = daemon.bus()
    bus.connect = daemon.connect
    if has_tls:
        daemon.http = httpx.Client(base_url=daemon.url.replace("http", "https"), verify=certificate.trust, timeout=30)
        wrap = certificate.trust.wrap_socket
        bus.connect = lambda **options: wrap(daemon.connect(**options), server_hostname="127.0.0.1")
    return bus


def half_close(connection):
    socket.socket.shutdown(connection, socket.SHUT_WR)  # a TLS socket's own method would stop it decrypting


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


@contextmanager
def too_busy_to_look(daemon):
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        eventually(lambda: "State:\tT" in daemon.status())
        yield
    finally:
        daemon.process.send_signal(signal.SIGCONT)


def test_a_long_poll_whose_client_has_given_up_loses_nothing(bus):
    session = bus.open({"Q": {"wait": True}}, heartbeat=1)
    for n, leave in enumerate((reset, lambda connection: connection.close())):
        bus.pub("Q", n)
        connection = bus.connect()
        connection.sendall(request(bus, "GET info"))
        assert statuses(connection.recv(9999)) == [200]
        with too_busy_to_look(bus.daemon):
            connection.sendall(request(bus, f"GET {session.path('recv')}"))
            leave(connection)
        eventually(lambda: bus.daemon.metric("busserver_connections") == 1)
        assert payloads(session.recv()) == [n]


def test_a_stream_that_is_half_closed_while_behind_loses_nothing(bus):
    session = bus.open({"Q": {"wait": True}})
    with bus.connect(receive_buffer=4096) as connection:
        connection.sendall(request(bus, f"GET {session.path('stream')} HTTP/1.0"))
        bus.daemon.wait_for_readers(1)
        for _ in range(100):
            bus.send(message("x" * 60_000))
        half_close(connection)
        bus.daemon.wait_for_readers(0)
        bus.send(message("last"))
        whole_lines = until_closed(connection).partition(b"\r\n\r\n")[2].split(b"\n")[:-1]
    streamed = seqs(json.loads(line.partition(b":")[2]) for line in whole_lines if b":" in line)
    assert streamed == list(range(len(streamed)))
    assert session.recv()[0]["seq"] <= len(streamed)


def test_a_whole_request_is_stored_and_answered_after_a_half_close(bus):  # field fault 37
    with bus.connect() as connection:
        connection.sendall(post(bus, "x" * 2_000_000))
        half_close(connection)
        assert (statuses(until_closed(connection)), len(stored(bus))) == ([200], 1)


def test_connections_that_time_out_or_vanish_are_gone_and_the_clocks_go_on(bus):
    with ExitStack() as stack:
        idle, *unfinished = [stack.enter_context(bus.connect()) for _ in range(40)]
        for connection in unfinished:
            connection.sendall(b"GET /hea")
        bus.daemon.advance(61)
        assert statuses(unfinished[0].recv(999)) == [408]
        for connection in unfinished:
            connection.close()
        bus.daemon.advance_until(lambda: bus.daemon.metric("busserver_connections") == 1)
        assert idle.recv(1) == b""
    with bus.connect() as late:
        late.sendall(b"GET /hea")
        bus.daemon.advance(61)
        assert statuses(late.recv(999)) == [408]


def test_a_large_answer_on_a_closing_connection_arrives_whole(bus):
    bus.pub("Q/t", "x" * 9_000_000)
    with bus.connect(receive_buffer=4096) as connection:
        connection.sendall(request(bus, "GET last/Q/t", "Connection: close"))
        bus.get("info")  # by now the server is waiting for us to read
        assert len(json.loads(until_closed(connection).partition(b"\r\n\r\n")[2])["data"]) == 9_000_000
