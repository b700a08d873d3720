import ssl

import pytest

from tests.cli import failure
from tests.rig import free_port
from tests.rig.seedlink import DataLink, Network, SeedLink, record
from tests.web.conftest import make_certificate


def secured(launch, certificate, *flags):
    ports = free_port(), free_port()
    network = Network(
        launch, *certificate.flags, "--seedlink-tls-port", ports[0], "--datalink-tls-port", ports[1], *flags
    )
    return network, *ports


def test_records_come_and_go_over_tls_beside_the_plain_ports(launch, certificate):
    network, seedlink_port, datalink_port = secured(launch, certificate)
    feeder, large = DataLink(datalink_port, trust=certificate.trust), record(1, length=2**16, samples=16000)
    assert (network.feeder().write(record(0)), feeder.write(large)) == (0, 1)
    link = SeedLink(seedlink_port, 4, trust=certificate.trust)
    assert [link.ask(each) for each in ("SLPROTO 4.0", "STATION *", "DATA ALL")] == ["OK"] * 3
    assert [each.raw for each in link.say("ENDFETCH").until_end()] == [record(0), large]
    assert link.say("BYE").rest() == b""
    assert feeder.ask(f"READ {feeder.ask('POSITION SET LATEST')}").raw == large
    assert b"SeedLink" not in SeedLink(seedlink_port, 3).say("HELLO").rest()


def test_a_reload_gives_new_connections_the_new_certificate(launch, certificate, tmp_path):
    network, seedlink_port, datalink_port = secured(launch, certificate)
    before = DataLink(datalink_port, trust=certificate.trust)
    renewed = make_certificate(tmp_path)
    network.daemon.reload()
    assert before.write(record(0)) == 0
    assert DataLink(datalink_port, trust=renewed.trust).write(record(1)) == 1
    assert SeedLink(seedlink_port, 3, trust=renewed.trust).ask("HELLO").startswith("SeedLink")
    with pytest.raises(ssl.SSLCertVerificationError):
        SeedLink(seedlink_port, 3, trust=certificate.trust)


def test_a_client_for_which_there_is_no_place_is_told_so_after_the_handshake(launch, certificate):
    network, seedlink_port, _ = secured(launch, certificate, "--max-connections", 2)
    first = network.link(version=4)
    assert "max_connections" in SeedLink(seedlink_port, 3, trust=certificate.trust).ask("HELLO")
    assert first.ask("STATION *") == "OK"


def test_the_settings_say_what_they_need():
    assert "seedlink_tls_port needs tls_cert" in failure("serve", "--seedlink", "wave", "--seedlink-tls-port", 0)
    assert "datalink_tls_port needs seedlink" in failure("serve", "--datalink-tls-port", 0)
    assert "like office/usage" in failure("serve", "--seedlink", "wave", "--usage-log", "usage.log")
