"""MongoDB as operators run it: with users and roles, standalone, and with a hand on the databases."""

from contextlib import closing

import pymongo
import pytest

from tests.rig import eventually, new_name
from tests.rig.hmb import message, payloads, seqs
from tests.rig.mongod import Mongod

from .test_opening import refusal


@pytest.fixture(scope="module")
def url_with_roles(tmp_path_factory):
    """A replica set that asks for credentials. Each call makes a user, with a role for each database."""
    folder = tmp_path_factory.mktemp("guarded")
    (key := folder / "key").write_text("justfortests")
    key.chmod(0o600)
    with closing(Mongod(folder / "db", "--replSet", "rs", "--keyFile", key)) as member:
        member.client.admin.command("replSetInitiate", {"_id": "rs", "members": [{"_id": 0, "host": member.host}]})
        eventually(lambda: (member.hello() or {}).get("isWritablePrimary"))
        member.client.admin.command("createUser", "root", pwd="root", roles=["root"])
        with pymongo.MongoClient(f"mongodb://root:root@{member.host}") as root:

            def url_with_roles(*roles):
                name, roles = new_name(), [{"role": role, "db": db} for role, db in roles]
                root.admin.command("createUser", name, pwd="secret", roles=roles)
                return f"mongodb://{name}:secret@{member.host}/?replicaSet=rs"

            yield url_with_roles


def test_a_bus_that_may_only_be_read_is_served_and_left_alone(url_with_roles, launch):  # field fault 20
    theirs = launch(database=url_with_roles(("readWrite", "a-theirs"))).bus("a-theirs")
    theirs.fill(2)
    daemon = launch("--max-age", "1s", database=url_with_roles(("readWrite", "ours"), ("read", "a-theirs")))
    ours, visited = daemon.bus("ours"), daemon.bus("a-theirs")
    ours.fill(1)
    eventually(lambda: ours.info()["count"] == 0)
    assert (daemon.http.get("/healthz").status_code, seqs(visited.read())) == (200, [0, 1])
    for response in (visited.post("pub/Q", "0"), visited.request("DELETE", "queues/Q")):
        assert (response.status_code, "may not write" in response.text) == (400, True)
    assert "ERROR" not in daemon.log


def test_servers_whose_user_has_only_read_write_hear_each_other(url_with_roles, launch):  # field fault 26
    url = url_with_roles(("readWrite", "plain"))
    one, other = (launch(database=url).bus("plain") for _ in range(2))
    with other.open({"Q": {"wait": True}}).stream() as stream:
        for n in range(3):
            one.pub("Q", n)
            assert next(stream)["data"] == n
    response = one.daemon.bus("elsewhere").post("pub/Q", "0")
    assert (response.status_code, "no access" in response.text) == (400, True)


def test_converting_format_1_says_which_role_it_needs(url_with_roles, launch, old):
    url = url_with_roles(("readWrite", "first"))
    daemon = launch(database=url, **old)
    daemon.bus("first").fill(2)
    daemon.close()
    assert "the role dbAdmin" in refusal("-D", url)
    launch(database=url_with_roles(("readWrite", "first"), ("dbAdmin", "first"))).close()
    assert seqs(launch(database=url).bus("first").read()) == [0, 1]


def test_a_standalone_mongod_serves_one_server_at_a_time(mongod, launch):  # field fault 27
    daemon = launch(database=mongod.url)
    assert "in use by another busserver" in refusal("-D", mongod.url)
    daemon.restart()
    assert daemon.bus().pub("Q", 0)["seq"] == 0


@pytest.mark.parametrize("database", ["mongodb", "replica"], indirect=True)
def test_a_bus_whose_database_is_dropped_by_hand_starts_afresh(database, start):  # field fault 28
    daemon = start()
    bus = daemon.bus()
    bus.send(message("old", topic="t"), message("old", "R"))
    with pymongo.MongoClient(database) as client:
        client.drop_database(bus.name)
    statuses = [bus.post("pub/Q", "1").status_code for _ in range(3)]
    assert (set(statuses) <= {200, 503}, statuses[-1]) == (True, 200)
    for _ in range(2):
        assert (payloads(bus.read()), bus.info("R")) == ([1] * statuses.count(200), None)
        assert bus.get("last/Q/t").status_code == 404
        daemon.restart()
