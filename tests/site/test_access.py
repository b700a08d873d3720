import json
import re
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from busserver import Client
from busserver.daemon.server import Server
from busserver.site.settings import Settings
from busserver.stores import make_store
from tests.cli import output
from tests.rig import eventually, tool
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads
from tests.rig.sockets import bodies, topic_socket
from tests.rig.users import bearer, cheap_password, user

ADMIN = user("admin", admin=True)
USERS = ADMIN + user("ann", read=["demo/a*"], write=["demo/a1"]) + user("bob", read=["other/*"])
QUICKLY_HASHED = "[users.ann]\nadmin = true\n" + cheap_password("right")

# Nothing about any bus can be had from these. The socket asks for its token itself; see its own tests.
PUBLIC = {"Document", "ConsoleFile", "Features", "Health", "Module", "TopicSocket"}


def examples(pattern):
    """URLs for a route: with and without each optional part."""
    values = {"bus": "demo", "queue": "a1", "queues": "a1", "seq": "0"}
    text = re.sub(r"\(\?P<(\w+)>((?:\w|\\\.)*)[^()]*\)", lambda group: group[2] or values.get(group[1], "x"), pattern)
    text = text.replace("/*", "").replace("/?", "").replace("\\", "").replace("|/)", ")")
    shortest = text
    while (shorter := re.sub(r"\(\?:[^()]*\)\?", "", shortest)) != shortest:
        shortest = shorter
    return {re.sub(r"\(\?:|\)\??", "", each) for each in (text, shortest)}


def test_no_route_answers_without_a_grant(launch):
    daemon = launch("--nmos", "demo", config=USERS)
    daemon.bus("demo", **bearer("admin")).fill(1, "a1")
    routes = Server(Settings(nmos="demo"), make_store("memory://")).routes
    assert {handler.__name__ for _, handler, _ in routes} > PUBLIC
    for pattern, handler, _ in routes:
        for path in examples(pattern) if handler.__name__ not in PUBLIC else ():
            assert re.fullmatch(pattern, path), pattern
            for method in ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"):
                response = daemon.http.request(method, path)
                assert (response.status_code, "Basic" in response.headers["WWW-Authenticate"]) == (401, True), (
                    method,
                    path,
                )
                assert daemon.http.request(method, path, **bearer("wrong")).status_code == 401, (method, path)
                if path not in ("/buses", "/whoami"):
                    assert daemon.http.request(method, path, **bearer("bob")).status_code == 403, (method, path)
    assert [daemon.http.get(path, **bearer("wrong")).status_code for path in ("/healthz", "/demo/features")] == [
        200,
        200,
    ]


def test_grants_hold_for_each_queue_on_each_interface(launch):
    daemon = launch(config=USERS + '[anonymous]\nread = ["demo/public"]')
    admin, ann, nobody = daemon.bus("demo", **bearer("admin")), daemon.bus("demo", **bearer("ann")), daemon.bus("demo")
    admin.send(message(0, "a1"), message(0, "public"), message(0, "secret"))
    daemon.bus("other", **bearer("admin")).fill(1)
    assert ann.open().send(message(1, "a1"), message(1, "a2")).status_code == 403
    assert (
        ann.pub("a1", 2)["seq"],
        ann.post("pub/a2", "1").status_code,
        nobody.post("pub/public", "1").status_code,
    ) == (1, 403, 401)
    for method, path in (
        ("GET", "sub/a1,secret"),
        ("GET", "last/secret"),
        ("GET", "last/secret/t"),
        ("DELETE", "last/a2/t"),
        ("DELETE", "queues/a1"),
    ):
        assert (ann.request(method, path).status_code, nobody.request(method, path).status_code) == (403, 401)
    errors = {
        name: each["error"] for name, each in ann.open({"a1": {}, "secret": {}, "none": {}}).answer["queue"].items()
    }
    assert errors["a1"] is None and "may not read" in errors["secret"] and "may not read" in errors["none"]
    assert ann.post("open", json={"keep_sender": True}).status_code == 403
    assert set(ann.get("info").json()["queue"]) == {"ANNOUNCEMENT", "a1", "public"}
    assert payloads(ann.read("ANNOUNCEMENT")) == [{"name": "a1"}, {"name": "public"}]
    assert "secret" not in ann.get("last/ANNOUNCEMENT").text + ann.get("sub/ANNOUNCEMENT?last=true&keep=false").text
    assert payloads(nobody.read("public")) == [0]
    assert daemon.http.get("/buses", **bearer("ann")).json() == {"buses": ["demo"]}


def test_a_session_belongs_to_its_user(launch):
    daemon = launch(config=USERS + '[anonymous]\nread = ["demo/public"]')
    admin, ann, nobody = daemon.bus("demo", **bearer("admin")), daemon.bus("demo", **bearer("ann")), daemon.bus("demo")
    hers, his, unnamed = ann.open(), admin.open(), nobody.open()
    assert (ann.get(f"recv/{his.sid}").status_code, nobody.post(f"send/{hers.sid}", "{}").status_code) == (403, 401)
    seen = [set(bus.get("status").json()["session"]) for bus in (admin, ann, nobody)]
    assert seen == [{hers.sid, his.sid, unnamed.sid}, {hers.sid}, set()]


def test_an_open_server_ignores_credentials(any_bus):
    assert any_bus.get("info", **bearer("anything")).status_code == 200


def test_passwords_and_tokens_from_the_commands_work_and_stay_out_of_the_log(launch):
    token, token_line = output("token").decode().splitlines()
    password_line = output("passwd", input="pä:ss\n".encode()).decode()
    daemon = launch(config=f"[users.ann]\nadmin = true\n{token_line}\n{password_line}")
    with Client(daemon.url.replace("//", "//ann:p%C3%A4%3Ass@") + "/demo") as client:
        client.publish("Q", 1)
    session = daemon.bus("demo", **bearer(token)).open()
    assert session.send(message(type="EOF")).status_code == 400
    assert daemon.http.get("/buses", auth=("ann", "hunter2")).status_code == 401
    daemon.connect(b"GET /demo/recv/%b HTTP/1.1\r\nAuthorization: \x01hunter2\r\n\r\n" % session.sid.encode()).recv(1)
    assert "wrong user name or password from 127.0.0.1" in daemon.log
    assert not any(secret in daemon.log for secret in (token, "pä:ss", "hunter2", session.sid))


def test_wrong_passwords_are_throttled_and_a_known_one_is_not_hashed_again(launch):
    daemon = launch(config=QUICKLY_HASHED, program=STEPPED)

    def status(password):
        return daemon.http.get("/buses", auth=("ann", password)).status_code

    assert status("right") == 200
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(status, map(str, range(40))))
    assert (set(answers), answers.count(401)) == ({401, 429}, 10)
    assert status("right") == 200  # hashing is refused to this address now
    daemon.advance(2.75)
    assert status("wrong") == 429
    daemon.advance(0.5)
    assert [status("wrong"), status("wrong")] == [401, 429]


def test_a_throttled_address_learns_nothing_from_a_guess(launch):  # field fault 40
    daemon = launch("-F", config=QUICKLY_HASHED + ADMIN, program=STEPPED)

    def status(password, address):
        return daemon.http.get("/buses", auth=("ann", password), headers={"X-Forwarded-For": address}).status_code

    assert status("right", "2001:db8:1::1") == status("right", "2001:db8:2::1") == 200
    eventually(lambda: status("wrong", "2001:db8:2::2") == 429)
    assert status("right", "2001:db8:2::3") == 429
    assert status("right", "2001:db8:2::1") == status("right", "2001:db8:3::1") == 200


@pytest.mark.parametrize("flags", [(), ("--cors-origin", "http://127.0.0.1:1")], ids=["unlisted", "listed"])
def test_a_page_of_another_origin_cannot_use_a_remembered_login_on_nmos(launch, flags):  # field fault 41
    settings = f"[users.ann]\nadmin = true\n{output('passwd', input=b'right').decode()}" + ADMIN
    daemon, page = launch("--nmos", "plant", *flags, config=settings), {"Origin": "http://127.0.0.1:1"}

    def status(path, headers, **options):
        return daemon.http.get(f"/x-nmos/{path}", headers=headers, **options).status_code

    with_login = [status(path, page, auth=("ann", "right")) for path in ("query/v1.3/nodes", "events/v1.0/devices/x")]
    assert with_login == ([200, 404] if flags else [403, 403])
    assert status("query", {"Sec-Fetch-Site": "same-site"}, auth=("ann", "right")) == 403
    assert status("query", page | bearer("admin")["headers"]) == status("query", {}, auth=("ann", "right")) == 200


def test_a_readers_sessions_do_not_use_up_the_buses_and_are_kept(start):  # field fault 43
    daemon = start("--max-buses", 2, config=ADMIN + user("reader", read=["*/*"]))
    with topic_socket(daemon.bus("unused"), "reader"):
        assert daemon.http.get("/buses", **bearer("admin")).json() == {"buses": []}
    for name in ("junk", "demo"):
        with topic_socket(daemon.bus(name), "reader") as client:
            client.subscribe("Q/+", 1)
    with topic_socket(daemon.bus("more"), "reader") as client:
        assert client.error("stream/subscribe", {"target_topic": "Q"}) == 1001
    daemon.restart()
    statuses = [
        daemon.bus(name, **bearer("admin")).post("pub/Q/t", "1").status_code for name in ("new", "demo", "junk")
    ]
    assert statuses == [200, 200, 400]
    with topic_socket(daemon.bus("demo"), "reader") as client:
        assert bodies(client.take(1)) == [("Q/t", 1)]


def test_a_reload_ends_what_has_lost_its_access_and_nothing_else(launch):
    daemon = launch(config=USERS)
    admin, ann, bob = (
        daemon.bus(bus, **bearer(name)) for bus, name in (("demo", "admin"), ("demo", "ann"), ("other", "bob"))
    )
    idle = ann.open({"a2": {"wait": True}})
    with (
        ann.stream("sub/a1") as kept,
        ann.stream("sub/a2") as narrowed,
        bob.open({"Q": {"wait": True}}).stream() as removed,
    ):
        daemon.reload("[users.broken")
        daemon.reload("")
        assert (daemon.log.count("not reloaded"), daemon.http.get("/buses").status_code) == (2, 401)
        daemon.reload(ADMIN + user("ann", read=["demo/a1"]))
        assert (narrowed.read(), list(removed)) == (b"", [])
        admin.pub("a1", 1)
        assert json.loads(next(kept.iter_lines()))["data"] == 1
    assert (ann.get(idle.path("recv")).status_code, bob.get("info").status_code) == (400, 401)


def test_a_page_of_another_origin_is_refused_unless_it_is_named(launch):
    bus = launch("--cors-origin", "https://Friend.example").bus()

    def post(**headers):
        return bus.post("pub/Q", "1", headers={name.replace("_", "-"): value for name, value in headers.items()})

    refused = [post(Origin="https://other.example"), post(Origin="null"), post(Sec_Fetch_Site="cross-site")]
    assert ([each.status_code for each in refused], bus.info()) == ([403] * 3, None)
    assert post(Origin=bus.daemon.url).status_code == 200
    friend = {"Origin": "https://friend.example"}
    for response in (
        post(**friend),
        bus.get("sub/Q?bad=1", headers=friend),
        bus.request("OPTIONS", "pub/Q", headers=friend),
    ):
        assert response.headers["Access-Control-Allow-Origin"] == friend["Origin"]
    assert (response.status_code, response.headers["Access-Control-Allow-Methods"]) == (200, "POST, PUT, OPTIONS")


def test_tls_serves_a_new_certificate_after_a_reload(launch, tmp_path):
    def issue():
        command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test"
        subprocess.run(
            [tool("openssl", "openssl"), *command.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )
        return ssl.create_default_context(cafile=tmp_path / "cert")

    first = issue()
    daemon = launch("--tls-cert", "cert", "--tls-key", "key")
    url = daemon.url.replace("http", "https")
    with Client(f"{url}/demo", verify=first) as client:
        client.publish("Q", "x" * 3_000_000)
        assert len(next(client.subscribe("Q", seq=0)).data) == 3_000_000
    second = issue()
    daemon.reload()
    assert httpx.get(f"{url}/healthz", verify=second, trust_env=False).text == "ok\n"
    for plain_or_old in (daemon.url, url):
        with pytest.raises(httpx.TransportError):
            httpx.get(f"{plain_or_old}/healthz", verify=first, trust_env=False)


def test_a_reload_reaches_a_session_being_opened_and_a_listing_being_written(launch):
    daemon = launch(config=USERS)
    admin, ann = daemon.bus("demo", **bearer("admin")), daemon.bus("demo", **bearer("ann"))
    for half in "ab":
        admin.send(*(message("x" * 90_000, "a0", topic=f"{half}{n}") for n in range(100)))
    with ann.stream("last/a0") as listing, ThreadPoolExecutor(1) as pool:
        opening = pool.submit(ann.open, {f"a{n}": {"wait": True} for n in range(5000)})
        eventually(lambda: opening.done() or daemon.metric("busserver_tasks", **bearer("admin")) > 30)
        daemon.reload(ADMIN + user("ann", read=["demo/a*", "!demo/a0"]))
        session = opening.result()
        assert session.answer["queue"]["a0"]["error"] or ann.get(session.path("recv")).status_code == 400
        with pytest.raises(httpx.TransportError):
            listing.read()
