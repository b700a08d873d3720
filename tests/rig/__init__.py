"""Real servers for the tests, all on loopback."""

import os
import select
import shutil
import socket
import time
import uuid
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PATIENCE = 30


def missing(reason):
    (pytest.fail if os.environ.get("TESTS_NEED_EVERYTHING") else pytest.skip)(reason)


def tool(name, package):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or missing(f"needs {name}: apt install {package}")


def find_chromium():
    """The headless shell comes first. It is the same engine, and costs half as much without the browser's windows."""
    names = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
    found = next(filter(None, map(shutil.which, names)), None)
    return found or missing("needs Chromium on the PATH: apt install chromium-headless-shell")


_ports = iter(range(10_000))


def free_port():
    """From a range of this worker's own, below the one that the kernel hands out, so that it stays free."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    while True:
        port = 20_000 + worker % 12 * 1000 + (os.getpid() + next(_ports)) % 1000
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def new_name():
    return "t" + uuid.uuid4().hex[:12]


def is_quiet(connection):
    """Whether the other side has neither sent anything that is unread, nor closed."""
    return not select.select([connection], [], [], 0)[0]


def eventually(condition, patience=PATIENCE, pause=0.03):
    """The condition's first true value."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return value
