"""Proxies, certificates, redirects, pauses and logs. Every address here is a listener of the test's own."""

import logging
import os
import re
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from busserver import BusError, Client
from busserver.client.addresses import bus_url, proxy_for
from tests.cli import failure, output
from tests.rig.daemon import Daemon


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy") or name.startswith("SSL_CERT")]:
        monkeypatch.delenv(name)


@pytest.fixture
def mock():
    """A server that gives its `answers` in turn, each a status and headers, and notes when it was asked what."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append((time.monotonic(), self.path))
            status, headers = server.answers.pop(0)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b'{"queue": {}}')

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answers, server.asked, server.host = [], [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_many_subscriptions_on_one_host_leave_it_able_to_publish(tmp_path):  # field fault 51
    daemon = Daemon(tmp_path, "memory://")
    try:
        with Client(f"{daemon.url}/demo") as client:
            subscriptions = [client.subscribe("Q") for _ in range(50)]
            client.publish("Q", 1)
            assert ([next(each).data for each in subscriptions], daemon.metric("busserver_sessions")) == ([1] * 50, 51)
    finally:
        daemon.close()


@pytest.mark.parametrize(
    ("no_proxy", "url", "is_direct"),
    [
        ("fd00::/8", "http://[fd00::1]/b", True),
        ("fd00::/8, 10.0.0.0/8", "http://10.1.2.3/b", True),
        ("fd00::/8,10.0.0.0/8", "http://bus.example/b", False),
        ("::1", "http://[::1]:8000/b", True),
        ("example", "http://bus.example/b", True),
        (".example", "https://bus.example/b", True),
        ("*.example", "http://bus.example/b", True),
        ("ample", "http://bus.example/b", False),
        ("bus.example:8000", "http://bus.example:8000/b", True),
        ("bus.example:8000", "http://bus.example/b", False),
        ("https://bus.example", "http://bus.example/b", False),
        ("*", "http://bus.example/b", True),
        (",", "http://bus.example/b", False),
    ],
)
def test_no_proxy_is_read_as_other_tools_read_it(monkeypatch, no_proxy, url, is_direct):  # field fault 52
    monkeypatch.setenv("ALL_PROXY", "proxy.example:3128")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert proxy_for(bus_url(url)) == (None if is_direct else httpx.URL("http://proxy.example:3128"))


def test_a_proxy_is_used_and_one_that_cannot_be_is_one_line(monkeypatch, mock, any_bus):  # field fault 52
    monkeypatch.setenv("NO_PROXY", "fd00::/8")
    monkeypatch.setenv("HTTP_PROXY", mock.host)
    mock.answers = [(200, {})]
    with Client(any_bus.url) as client:
        assert (client.info(), mock.asked[0][1]) == ({}, f"{any_bus.url}/info")
    for scheme in ("socks5", "socks4"):
        monkeypatch.setenv("HTTP_PROXY", f"{scheme}://me:hunter2@{mock.host}")
        line = failure("info", any_bus.url)
        assert ("HTTP_PROXY" in line, "hunter2" in line) == (True, False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.0/8")
    assert b"ANNOUNCEMENT" in output("info", any_bus.url, "--json")


def test_nothing_is_sent_to_a_misread_address(mock):  # field fault 52
    port = mock.server_port
    assert re.fullmatch(
        "Error: the URL has an @ after its host.*\n", failure("info", f"me:12/hunter2@{mock.host}/demo")
    )
    assert "port outside" in failure("info", f"127.0.0.1:{port + 65536}/demo")
    assert all("must name a server" in failure("info", url) for url in ("a..b/demo", "xn--/demo"))
    assert mock.asked == []


def test_a_path_may_hold_an_at_sign_where_it_cannot_be_a_password():
    urls = ["127.0.0.1:8000/me@a.example/demo", "[::1]:8000/me@a.example/demo", "hub.example/me@a.example/demo"]
    assert [bus_url(url).host for url in urls] == ["127.0.0.1", "::1", "hub.example"]


def test_a_certificate_file_that_is_not_there_matters_only_for_https(monkeypatch, any_bus, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "none"))
    assert "SSL_CERT_FILE" in failure("info", any_bus.url.replace("http", "https"))
    assert b"ANNOUNCEMENT" in output("info", any_bus.url, "--json")


@pytest.mark.parametrize(
    "spell", [lambda: "1", lambda: formatdate(time.time() + 2, usegmt=True)], ids=["seconds", "date"]
)
def test_a_retry_waits_as_long_as_the_server_asks(mock, spell):  # field fault 53
    with Client(f"{mock.host}/demo") as client:
        began, mock.answers = time.monotonic(), [(503, {"Retry-After": spell()}), (200, {})]
        assert (client.info(), mock.asked[1][0] - began >= 1) == ({}, True)


def test_a_redirect_is_named_and_not_followed(mock):  # field fault 53
    mock.answers = [(308, {"Location": f"http://{mock.host}/new/info"})]
    with Client(f"{mock.host}/demo") as client, pytest.raises(BusError, match=f"redirects to http://{mock.host}/new"):
        client.info()
    assert len(mock.asked) == 1


def test_session_ids_stay_out_of_the_log(any_bus, caplog):  # field fault 53
    with caplog.at_level(logging.DEBUG), Client(any_bus.url) as client:
        client.publish("Q", 0)
        next(client.subscribe("Q", seq=0))
    logged, sids = caplog.text, any_bus.get("status").json()["session"]
    assert ("/send/…" in logged, len(sids), [sid for sid in sids if sid in logged]) == (True, 2, [])


def test_a_password_can_stay_out_of_the_arguments(launch, monkeypatch):  # field fault 53
    daemon = launch(config=f"[users.ann]\nadmin = true\n{output('passwd', input=b'a/b:c').decode()}")
    url = daemon.url.replace("//", "//ann@") + "/demo"
    assert "password is wrong" in failure("info", url)
    monkeypatch.setenv("BUSSERVER_PASSWORD", "a/b:c")
    assert b"ANNOUNCEMENT" in output("info", url, "--json")
