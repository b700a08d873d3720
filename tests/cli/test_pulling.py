import random
import socket
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from busserver.relay.positions import Listing, StationPosition, valid_in_ring
from tests.rig import eventually, free_port
from tests.rig.hmb import payloads
from tests.rig.seedlink import Network, record, wave

from . import failure, output, run, spawn


def stored(bus, station="GE_WLF"):
    return payloads(bus.read(f"WAVE_{station}", "bson", wait=True))


def test_it_loses_and_repeats_nothing_when_it_or_the_upstream_is_killed(launch, bus):
    upstream, chance, names = Network(launch), random.Random(1), ["GE.WLF..BHZ", "GE.APE..BHZ", "GE.NEW..BHZ"]
    sent = {name: [] for name in names}
    for turn in range(4):
        with ExitStack() as running:
            running.callback(running.enter_context(spawn("relay", upstream.url, bus.url, "--select", "GE_*")).kill)
            bus.daemon.http.get("/healthz")  # it waits for the batch that the last run has left
            before = bus.info("WAVE_GE_WLF")
            while bus.info("WAVE_GE_WLF") == before or chance.random() < 0.7:
                for name in names[: 2 + turn // 2]:
                    more = [wave(len(sent[name]) + n, name) for n in range(10)]
                    upstream.send(*more)
                    sent[name] += payloads(more)
                time.sleep(0.02)
            if turn == 3:
                upstream.daemon.restart()
                upstream.send(wave(0, "GE.LAST..BHZ"), wave(0, "IU.ANMO..BHZ"))
                eventually(lambda: bus.info("WAVE_GE_LAST"))
    output("relay", upstream.url, bus.url, "--select", "GE_*", "--no-follow")
    assert [stored(bus, f"GE_{name.split('.')[1]}") for name in names] == list(sent.values())
    assert bus.info("WAVE_IU_ANMO") is None


class Version3:
    """In front of a server, whose offer of version 4 it hides."""

    def __init__(self, port):
        self.listening = socket.create_server(("127.0.0.1", 0))
        self.url = f"seedlink://127.0.0.1:{self.listening.getsockname()[1]}"
        threading.Thread(target=self.serve, args=[port], daemon=True).start()

    def serve(self, port):
        with suppress(OSError):
            while client := self.listening.accept()[0]:
                server = socket.create_connection(("127.0.0.1", port))
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, target):
        with suppress(OSError), source:
            while data := source.recv(65536):
                target.sendall(data.replace(b"SLPROTO:4.0 ", b""))
            target.shutdown(socket.SHUT_WR)


@pytest.mark.parametrize("version", [3, 4])
def test_it_selects_and_finds_its_place_behind_what_others_have_written(launch, any_bus, version):
    upstream = Network(launch)
    url = Version3(upstream.seedlink_port).url if version == 3 else upstream.url
    relay = ("relay", url, any_bus.url, "--no-follow", "--select", "GE_WLF:BH? !BHN, XX_*")
    upstream.send(wave(0, seq=2**24 - 3), wave(0, "GE.WLF..BHN"), wave(1), wave(0, "XX.A..LHZ"))
    assert output(*relay) == b"Copied 3 messages.\n"
    any_bus.send(*[wave(9)] * 40, form="bson")
    upstream.send(wave(2), wave(0, "GE.WLF..LHZ"))
    assert (output(*relay), output(*relay)) == (b"Copied 1 messages.\n", b"Copied 0 messages.\n")
    assert stored(any_bus) == [record(0), record(1), *[record(9)] * 40, record(2)]


@pytest.mark.parametrize("count", [1, 3, 9])
def test_an_upstream_that_has_begun_again_is_copied_again(launch, any_bus, count):
    upstream = Network(launch, database="memory://")
    upstream.send(wave(0), wave(1), wave(2))
    output("relay", upstream.url, any_bus.url, "--no-follow")
    upstream.daemon.restart()
    upstream.send(*map(wave, range(3, 3 + count)))
    assert b"has begun the numbers of GE_WLF again" in run("relay", upstream.url, any_bus.url, "--no-follow").stderr
    assert stored(any_bus) == list(map(record, range(3 + count)))


def test_mistakes_are_named(any_bus):
    nowhere = f"seedlink://127.0.0.1:{free_port()}"
    assert "Could not connect" in failure("relay", nowhere, any_bus.url)
    assert "like GE_WLF" in failure("relay", nowhere, any_bus.url, "--select", "GE.WLF")
    assert "like seedlink://" in failure("relay", "seedlink://127.0.0.1:x", any_bus.url)


def test_a_station_with_a_wildcard_in_its_name_does_not_stop_the_others(launch, any_bus):
    upstream = Network(launch)
    for turn in range(2):
        upstream.send(wave(turn, "GE.E*..BHZ"), wave(turn, "GE.EF..BHZ"))
        assert output("relay", upstream.url, any_bus.url, "--no-follow") == b"Copied 2 messages.\n"


def test_a_ring_is_resumed_from_the_newest_packet_that_it_has_of_the_same_selection():
    def valid(*positions, stations="ABC"):
        listing = Listing("ring", dict.fromkeys(stations, range(1, 200)), is_3=False, shares_numbers=True)
        return "".join(each.station for each in valid_in_ring(positions, listing, lambda each: each.crc == 1, select=7))

    a, b = StationPosition("A", 20, 1, 7), StationPosition("B", 100, 1, 7)
    assert [valid(a, b), valid(a, b, stations="A"), valid(a, b._replace(seq=500))] == ["B", "A", "A"]
    assert [valid(a, b._replace(crc=0)), valid(a, b._replace(select=8)), valid(a._replace(crc=0))] == ["A", "BA", ""]
