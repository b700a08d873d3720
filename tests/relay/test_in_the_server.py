"""The relays that a server runs itself."""

import pytest

from tests.cli import failure, output
from tests.rig import eventually, new_name
from tests.rig.daemon import STEPPED
from tests.rig.hmb import message, payloads, seqs
from tests.rig.link import Link
from tests.rig.seedlink import Network, record, wave
from tests.rig.users import bearer, cheap_password, user

from . import contents, records, relay_table, relays

PASSWORD = "open-up"
UPSTREAM = {"database": "sqlite://upstream.db"}


def states(daemon):
    return [each["state"] for each in relays(daemon)]


def test_a_reload_adds_changes_and_removes_them_and_a_wrong_one_changes_nothing(start, launch):
    upstream = Network(launch, **UPSTREAM)
    upstream.send(wave(0), wave(0, "IU.ANMO..BHZ"), message(0))
    from_seedlink, from_hmb = (
        relay_table(upstream.url, "wave", select="GE_*:BH?"),
        relay_table(upstream.bus.url, "copy"),
    )
    daemon = start(config=from_seedlink)
    eventually(lambda: records(daemon.bus("wave")))
    (first,) = relays(daemon)
    daemon.reload(from_seedlink + from_hmb)
    eventually(lambda: contents(daemon.bus("copy")) and states(daemon) == ["following"] * 2)
    assert relays(daemon)[0]["since"] == first["since"]
    daemon.reload(from_seedlink + relay_table("seedlink://127.0.0.1:x", "wave"))
    assert ("not reloaded: relay 2: write the source like" in daemon.log, len(relays(daemon))) == (True, 2)
    daemon.reload(relay_table(upstream.url, "wave", select=["IU_*"]))
    eventually(lambda: records(daemon.bus("wave"), "IU_ANMO"))
    upstream.daemon.wait_for_readers(0, "hmb")
    upstream.daemon.wait_for_readers(1, "seedlink")
    assert [(each["from"], each["to"], each["select"]) for each in relays(daemon)] == [(upstream.url, "wave", ["IU_*"])]


@pytest.mark.parametrize("protocol", ["hmb", "seedlink"])
def test_a_mute_link_is_noticed_within_a_minute_and_an_idle_one_is_kept(launch, protocol):
    upstream = Network(launch, **UPSTREAM, program=STEPPED)
    link = Link(upstream.seedlink_port if protocol == "seedlink" else upstream.daemon.port)
    url = f"seedlink://127.0.0.1:{link.port}" if protocol == "seedlink" else f"http://127.0.0.1:{link.port}/wave"
    daemon = launch(config=relay_table(url, "wave"), program=STEPPED)
    upstream.send(wave(0))
    eventually(lambda: records(daemon.bus("wave")))
    for _ in range(12):
        for each in (upstream.daemon, daemon):
            each.advance(10)
            each.http.get("/healthz")
    assert (relays(daemon)[0]["lag"], relays(daemon)[0]["error"]) == (0, None)
    link.mute()
    upstream.send(wave(1))
    for _ in range(5):
        daemon.advance(10)
    failed = eventually(lambda: (relay := relays(daemon)[0])["error"] and relay)
    assert "has said nothing for 45 s" in failed["error"]["cause"]
    assert failed["state"] == "following" or failed["lag"] >= 40
    daemon.advance_until(lambda: len(records(daemon.bus("wave"))) == 2)
    assert [daemon.log.count(each) for each in ("it has begun", "it is waiting", "it goes on")] == [1, 1, 1]


def test_its_state_lag_and_last_error_are_shown_and_its_credentials_are_not(launch, tmp_path):
    grants = {"read": ["*"], "write": ["*"]}
    users = user("ann", **grants) + cheap_password(PASSWORD) + user("sesame", **grants)
    upstream = Network(launch, **UPSTREAM, config=users)
    upstream.daemon.bus("wave", **bearer("sesame")).send(wave(0), message("theirs", "X"), form="bson")
    (tmp_path / "token").write_bytes("sesame\r\n".encode("utf-16"))
    tables = relay_table(upstream.url.replace("//", "//ann@"), "wave", password=PASSWORD)
    tables += relay_table(upstream.bus.url, "copy", token_file="token")
    tables += relay_table(upstream.bus.url.replace("//", "//ann:not-this@"), "other")
    daemon = launch(config="", program=STEPPED)
    daemon.bus("copy").send(message("ours", "X"))
    daemon.reload(tables)
    eventually(lambda: states(daemon) == ["following", "incomplete", "waiting"] and records(daemon.bus("copy")))
    daemon.advance(7)
    pulling, mirror, refused = relays(daemon)
    assert (pulling["lag"], pulling["copied"], mirror["behind"], list(mirror["stopped"])) == (0, 1, 0, ["X"])
    assert (refused["lag"], "wrong" in refused["error"]["cause"]) == (7, True)
    labels = f'from="{upstream.bus.url}",select="",to="other"'
    assert daemon.metric(f"busserver_relay_lag_seconds{{{labels}}}") == 7
    assert daemon.metric("busserver_relay_state{" + labels.replace(",to", ',state="waiting",to') + "}") == 1
    listing = output("info", daemon.url).decode()
    assert [word in listing for word in ("following", "incomplete", "waiting", "wrong")] == [True] * 4
    shown = listing + daemon.log + daemon.http.get("/metrics").text + daemon.http.get("/relays").text
    assert [secret for secret in ("sesame", PASSWORD, "not-this") if secret in shown] == []


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('[[relay]]\nto = "wave"', "relay 1: it needs `from`"),
        ('[[relay]]\nform = "x"', "did you mean 'from'"),
        ('[relay]\nfrom = "x"\nto = "wave"', "relay 1: the URL must name a server and a bus"),
        (relay_table("seedlink://127.0.0.1", "localhost:8000/wave"), "only the name of a bus"),
        (relay_table("seedlink://ann@127.0.0.1", "wave"), "give a `password`"),
        (relay_table("seedlink://127.0.0.1", "wave", password="x"), "needs its user"),
        (relay_table("seedlink://127.0.0.1", "wave", token="x"), "SeedLink has no tokens"),
        (relay_table("127.0.0.1/demo", "wave", token_file="none"), "token_file: cannot read 'none'"),
        (relay_table("seedlink://127.0.0.1", "wave", select="GE.WLF"), "like GE_WLF"),
        (relay_table("127.0.0.1/demo", "wave") * 2, "relay 2: an earlier one has the same"),
    ],
)
def test_a_wrong_table_stops_the_start_with_its_cause(tmp_path, table, cause):
    (tmp_path / "settings.toml").write_text(table)
    assert cause in failure("serve", "-D", "memory://", "-P", 0, "--config", tmp_path / "settings.toml")


def test_it_has_one_subscription_for_each_queue_that_exists(launch):
    source = launch(**UPSTREAM).bus()
    source.send(*[message(0, f"Q{n}") for n in range(50)])
    link = Link(source.daemon.port)
    daemon = launch(config=relay_table(f"127.0.0.1:{link.port}/{source.name}", "copy"), program=STEPPED)
    for n in range(50, 60):
        source.send(message(0, f"Q{n}"))
        eventually(lambda n=n: daemon.bus("copy").info(f"Q{n}"))
    assert source.daemon.metric("busserver_subscriptions") == 60
    for n in range(25):
        source.request("DELETE", f"queues/Q{n}")
    daemon.advance_until(lambda: source.daemon.metric("busserver_subscriptions") == 35)
    source.send(message(1, "Q0"))
    eventually(lambda: payloads(contents(daemon.bus("copy"), "Q0")) == [0, 1])
    link.cut()
    source.send(message(2, "Q0"))
    daemon.advance_until(lambda: len(contents(daemon.bus("copy"), "Q0")) == 3)
    assert source.daemon.metric("busserver_subscriptions") == 36


def test_a_stopped_queue_is_left_out_and_tried_again_later(launch, any_bus):
    any_bus.send(message(0, "A"), message(0, "B"))
    daemon = launch("--max-queues", 1, config=relay_table(any_bus.url, "copy"), program=STEPPED)
    (stopped,) = eventually(lambda: relays(daemon)[0]["stopped"])
    assert "max_queues" in relays(daemon)[0]["stopped"][stopped]
    any_bus.request("DELETE", f"queues/{'A' if stopped == 'B' else 'B'}")
    daemon.bus("copy").request("DELETE", f"queues/{'A' if stopped == 'B' else 'B'}")
    eventually(lambda: daemon.advance(15) or contents(daemon.bus("copy"), stopped))
    eventually(lambda: daemon.advance(1) or states(daemon) == ["following"])
    assert [daemon.log.count(each) for each in ("is not copied further", "is copied again")] == [1, 1]


def test_a_hole_that_is_filled_while_it_follows_is_filled_in_the_copy(launch, any_bus):
    daemon = launch(config=relay_table(any_bus.url, "copy"), program=STEPPED)
    any_bus.send(*[message(n, seq=n) for n in (0, 3, 6)])
    eventually(lambda: len(contents(daemon.bus("copy"))) == 3)
    any_bus.send(*[message(n, seq=n) for n in (1, 5)])
    daemon.advance_until(lambda: seqs(contents(daemon.bus("copy"))) == [0, 1, 3, 5, 6])


def test_a_late_message_in_front_of_a_queues_first_is_copied(launch, any_bus):
    any_bus.send(message(5, seq=5), message(6))
    daemon = launch(config=relay_table(any_bus.url, "copy"), program=STEPPED)
    eventually(lambda: len(contents(daemon.bus("copy"))) == 2)
    any_bus.send(message(0, "OTHER", seq=0), message(2, "OTHER", seq=2))
    eventually(lambda: len(contents(daemon.bus("copy"), "OTHER")) == 2)
    any_bus.send(message(1, "OTHER", seq=1))
    daemon.advance_until(lambda: len(contents(daemon.bus("copy"), "OTHER")) == 3)  # so it has looked for holes
    any_bus.send(message(3, seq=3))
    daemon.advance_until(lambda: seqs(contents(daemon.bus("copy"))) == [3, 5, 6])


def test_a_queue_that_a_wider_grant_makes_visible_is_copied(launch):
    def grant(*queues):
        return user("relay", read=[f"*/{each}" for each in queues]) + user("admin", admin=True)

    source = launch(config=grant("A"), **UPSTREAM).bus(**bearer("admin"))
    source.send(message(0, "A"), message(0, "B"))
    daemon = launch(config=relay_table(source.url, "copy", token="relay"), program=STEPPED)
    eventually(lambda: source.daemon.metric("busserver_subscriptions", **bearer("admin")) == 1)
    source.daemon.reload(grant("A", "B"))
    daemon.advance_until(lambda: contents(daemon.bus("copy"), "B"))


def test_what_others_do_to_the_copy_of_an_idle_source_is_reported(launch, any_bus):
    any_bus.send(message(0, "DROPPED"), message(0, "WRITTEN"), message(0, "LEFT"))
    daemon = launch(config=relay_table(any_bus.url, "copy"), program=STEPPED)
    copy = daemon.bus("copy")
    eventually(lambda: relays(daemon)[0]["copied"] == 3)
    copy.request("DELETE", "queues/DROPPED")
    copy.pub("WRITTEN", "own")
    daemon.advance_until(lambda: states(daemon) == ["incomplete"])
    (relay,) = relays(daemon)
    assert (list(relay["stopped"]), [each["queue"] for each in relay["gaps"]]) == (["WRITTEN"], ["DROPPED"])


def test_servers_of_a_cluster_run_the_same_relays_and_each_message_is_stored_once(launch, services):
    store, upstream, copy = services("replica"), Network(launch, **UPSTREAM), new_name()
    store.wipe()
    tables = relay_table(upstream.url, "wave") + relay_table(upstream.bus.url, copy)
    servers = [launch(database=store.url, config=tables) for _ in range(3)]
    for turn, server in enumerate(servers):
        for n in range(40 * turn, 40 * turn + 40):
            upstream.send(wave(n), wave(n, "GE.APE..BHZ"), message(n))
        eventually(lambda server=server, n=n: len(records(server.bus("wave"))) > n < len(contents(server.bus(copy))))
        assert [each["error"] for each in relays(server)] == [None, None]
        if server is not servers[-1]:
            server.kill()
    assert records(server.bus("wave")) == list(map(record, range(120)))
    assert contents(server.bus(copy)) == contents(upstream.bus)
