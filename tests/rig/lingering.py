"""A test that starts one of each kind of server, and waits to be killed. Only `test_killed_runs.py` runs it."""

import os
import signal
import threading
from pathlib import Path

from tests.interfaces.console.conftest import browser  # noqa: F401

from .nginx import nginx


def test_it_waits(browser, launch, any_bus, mongod, tmp_path):  # noqa: F811
    browser.new_page()
    mongod.pause()
    forked = launch()
    with nginx(tmp_path, any_bus.daemon):
        forked.process.send_signal(signal.SIGSTOP)
        Path(os.environ["READY_FILE"]).touch()
        threading.Event().wait()
