"""The same bytes, cut at random places, go to our connection and to Tornado's. Every difference has a reason here."""

import ast
import asyncio
import itertools
import re
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tornado import http1connection, httputil, web
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets

from busserver.core.hub import Hub
from busserver.site.settings import Settings
from busserver.site.site import Site
from busserver.stores import make_store
from busserver.web.connections.listener import Listener
from busserver.web.interface import Route
from busserver.web.router import Router
from busserver.web.upload import Upload
from tests.rig import ROOT

LAST = b"POST /last HTTP/1.1\r\nHost: here\r\nConnection: close\r\n\r\n"


class Servers:
    """Each writes down the requests that reach its handler whole."""

    def __init__(self):
        self.runner, self.seen = asyncio.Runner(), []
        self.runner.run(self.start())

    async def start(self):
        def note(request, body):
            self.seen.append((request.method, request.uri, request.headers.get("X-Note"), body))

        class Ours(Upload):
            async def post(self):
                self.bus = self.site.buses.own("any")

                note(self.request, await self.body())

            put = post

        class Theirs(web.RequestHandler):
            def post(self):
                note(self.request, self.request.body)

            put = post

        site = Site(Settings(), Hub(make_store("memory://"), Settings()))
        self.listener = Listener(Router(site, [Route(".*", Ours)]).serve, site, None, 1000)
        self.tornado = HTTPServer(web.Application([(".*", Theirs)], log_function=lambda handler: None))
        sockets = [bind_sockets(0, "127.0.0.1") for _ in range(2)]
        self.ports = [each[0].getsockname()[1] for each in sockets]
        await self.listener.start(sockets[0])
        self.tornado.add_sockets(sockets[1])

    async def taken_from(self, port, pieces):
        self.seen = []
        _reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for piece in pieces:
            writer.write(piece)
            await self.let_it_work()
        count = None
        while count != (count := len(self.seen)):
            await self.let_it_work()
        writer.close()
        with suppress(ConnectionError):
            await writer.wait_closed()
        await self.let_it_work()
        return self.seen

    async def let_it_work(self):
        """On loopback a write arrives at once, so turns of the event loop are all that it takes."""
        for _ in range(60):
            await asyncio.sleep(0)

    def both(self, raw, cuts):
        places = sorted({0, len(raw), *(cut % len(raw) for cut in cuts)})
        pieces = [raw[start:stop] for start, stop in itertools.pairwise(places)]
        return [self.runner.run(self.taken_from(port, pieces)) for port in self.ports]

    def close(self):
        self.listener.stop_accepting()
        self.tornado.stop()
        self.runner.run(self.listener.close_all())
        self.runner.run(self.tornado.close_all_connections())
        self.runner.close()


@pytest.fixture(scope="module")
def servers():
    servers = Servers()
    yield servers
    servers.close()


# Where the two do not take the same requests, the bytes must show one of these.
DIFFERENCES = {
    rb"\n[0-9A-Fa-f]+;": "we take chunk extensions, as HTTP/1.1 has them",
    rb"\n0+\r\n[^\r]": "we take trailers, as HTTP/1.1 has them",
    rb"(?:POST|PUT)(?:  | \S+  )": "llhttp takes several spaces in the request line",
    rb"\A[\r\n]*+(?!POST |PUT )|[^\r\n]POST ": "an unknown method gets 400 and a close; Tornado gives 405",
    rb"\A[\r\n]*\w+ [^/]": "a target must be a path or a URL; Tornado routes any",
    rb"HTTP/1\.1\r\r": "a line has one CR at most",
    rb"(?i)(?:chunked|length: *\d+) *\t": "llhttp takes no tab after the value that says where the body ends",
    rb"(?:\A|\n\r?\n)[\r\n]*\n\r?\n": "we pass over any number of empty lines between requests, and Tornado over one",
    rb"HTTP/1\.0": "Tornado goes on to a request that follows one which closes the connection",
}


class Form(NamedTuple):
    headers: list[bytes]
    body: bytes


def with_length(body, *headers):
    return Form([b"Content-Length: %d" % len(body), *headers], body)


def in_chunks(pieces, *headers, after_size=b"", trailer=b""):
    chunks = [b"%X%b\r\n%b\r\n" % (len(piece), after_size, piece) for piece in pieces if piece]
    return Form([b"Transfer-Encoding: chunked", *headers], b"".join(chunks) + b"0%b\r\n%b\r\n" % (after_size, trailer))


# Bodies that look like the end of a body, or like a request.
pieces = st.lists(st.sampled_from([b"x", b"\r\n", b"\r\n\r\n", b"0\r\n\r\n", b"\n\n", LAST, bytes(300)]), max_size=4)
content = pieces.map(b"".join)
UPGRADE = (b"Connection: Upgrade, HTTP2-Settings", b"Upgrade: h2c")
forms = st.one_of(
    content.map(with_length),
    pieces.map(in_chunks),
    content.map(lambda body: with_length(body, *UPGRADE)),
    pieces.map(lambda some: in_chunks(some, *UPGRADE)),
    content.map(lambda body: with_length(body, b"Expect: 100-continue")),
    content.map(lambda body: with_length(body, b"content-length: %d" % len(body))),
    content.map(lambda body: Form([b"Content-Length: %d, %d" % (len(body), len(body))], body)),
    content.map(lambda body: with_length(body, b"Content-Length: %d" % (len(body) + 1))),
    pieces.map(lambda some: in_chunks(some, b"Content-Length: 5")),
    st.sampled_from([b"+1", b"0x1", b"", b"1 1", b"1e1"]).map(lambda size: Form([b"Content-Length: " + size], b"x")),
    st.sampled_from([b"identity", b"gzip, chunked", b"chunked, chunked", b"Chunked"]).map(
        lambda name: Form([b"Transfer-Encoding: " + name], b"0\r\n\r\n")
    ),
    st.sampled_from([b"g\r\n", b"1\r\nxx\r\n0\r\n\r\n", b"1\nx\n0\n\n", b"-1\r\n", b" 1\r\nx\r\n0\r\n\r\n"]).map(
        lambda body: Form([b"Transfer-Encoding: chunked"], body)
    ),
    st.sampled_from(
        [b"X-Note: a", b"x-note:  \xfc\t", b"X-Note:", b"X-Note: a\r\nX-Note: b", b"X-Note : a", b"X-Note: \0", b"?"]
    ).map(lambda header: with_length(b"x", header)),
    pieces.map(lambda some: in_chunks(some, after_size=b";a=b")),
    pieces.map(lambda some: in_chunks(some, trailer=b"A: b\r\n")),
    st.just(with_length(b"x", b"Host: there")),
)
lines = st.sampled_from(
    [b"POST /a?b=%20 HTTP/1.1", b'PUT /a{|}" HTTP/1.1', b"POST /a b HTTP/1.1", b"POST /a"] + [b"POST /a HTTP/1.1"] * 8
)
cuts = st.lists(st.integers(0, 2000), max_size=6)


@st.composite
def requests(draw):
    form, line_end = draw(forms), draw(st.sampled_from([b"\r\n", b"\r\n", b"\n"]))
    line, before = draw(lines), draw(st.sampled_from([b"", b"", b"\r\n"]))
    head = line_end.join([line, b"Host: here", *form.headers, b"", b""])
    return before + head + form.body


def check(servers, sent, cuts):
    ours, theirs = servers.both(b"".join(sent) + LAST, cuts)
    # We escape a URL's bytes above 127, so that they are read as UTF-8. Tornado reads them as Latin-1.
    theirs = [(method, url.replace("\xff", "%FF"), *rest) for method, url, *rest in theirs]
    agreed = len(list(takewhile(lambda pair: pair[0] == pair[1], zip(ours, theirs, strict=False))))
    if ours != theirs:
        reasons = [why for raw in sent[agreed:] or sent for sign, why in DIFFERENCES.items() if re.search(sign, raw)]
        assert reasons, (ours, theirs)
    return agreed


def test_both_take_plain_requests(servers):
    assert check(servers, [b"POST /a HTTP/1.1\r\nHost: here\r\nContent-Length: 1\r\n\r\nx"] * 2, [5, 60]) == 3


@settings(max_examples=600)
@given(st.lists(requests(), min_size=1, max_size=3), cuts)
def test_both_take_the_same_requests_but_for_the_known_differences(servers, sent, cuts):
    check(servers, sent, cuts)


damage = st.tuples(st.integers(0, 200), st.sampled_from(b"\r\n \t:;,0a\0\x7f\xff"))


@settings(max_examples=800)
@given(requests(), st.lists(damage, min_size=1, max_size=2), cuts)
def test_that_holds_for_damaged_requests_too(servers, sent, damage, cuts):
    raw = bytearray(sent)
    for place, byte in damage:
        raw[place % len(raw)] = byte
    check(servers, [bytes(raw)], cuts)


def test_the_server_uses_only_these_private_names_of_tornados():
    """They are why `setup.cfg` has an upper bound for it."""

    def attributes(path):
        return {node.attr for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)}

    theirs = set().union(*(attributes(ROOT / module.__file__) for module in (web, httputil, http1connection)))
    users = [path for layer in ("web", "interfaces", "daemon") for path in (ROOT / "busserver" / layer).rglob("*.py")]
    assert "_headers_written" in theirs
    assert {name for path in users for name in attributes(path) & theirs if re.match("_[^_]", name)} == {
        "_execute", "_headers", "_reason", "_status_code", "_write_buffer",
    }  # fmt: skip
