"""Multicast is used only inside a network namespace of the test's own."""

import json
import subprocess
import sys

import pytest

from tests.rig import ROOT, tool
from tests.rig.browsing import SERVICES
from tests.rig.daemon import BUSSERVER


def test_the_registry_is_announced_where_it_listens_and_nowhere_else(tmp_path):
    probe = ["unshare", "-rn", tool("ip", "iproute2"), "link", "add", "type", "veth"]
    if subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs user namespaces, for a network of its own")
    (tmp_path / "settings.toml").write_text('[anonymous]\nread = ["plant/*"]')
    flags = ["--nmos-advertise", "--nmos-priority", "7", "-P", "8123", "--config", tmp_path / "settings.toml"]
    command = ["unshare", "-rn", sys.executable, "-m", "tests.rig.browsing", *flags]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=80)
    assert (result.returncode, "Traceback" in result.stderr) == (0, False), result.stderr
    text = {"api_proto": "http", "api_ver": "v1.2,v1.3", "pri": "7"}
    assert json.loads(result.stdout) == {
        **{each: [["127.0.0.1"], 8123, text | {"api_auth": str("query" not in each).lower()}] for each in SERVICES},
        "answers": [True, False],
    }


def test_it_is_off_unless_asked_for(launch):
    daemon = launch("--nmos", "plant")
    with open(f"/proc/{daemon.process.pid}/maps") as libraries:
        assert "zeroconf" not in libraries.read()


@pytest.mark.parametrize("flags", [[], ["--nmos", "plant", "--prefix", "/bus"]])
def test_what_cannot_be_announced_stops_the_start(flags):
    command = [*BUSSERVER, "serve", "-D", "memory://", "--nmos-advertise", *flags]
    result = subprocess.run(command, capture_output=True, text=True, timeout=20)
    assert (result.returncode, "nmos_advertise needs" in result.stderr) == (1, True)
