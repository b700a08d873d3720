"""A fresh server for each measurement."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

from tests.rig import eventually, free_port
from tests.rig.daemon import Daemon

from . import load

FLAGS = ["-b", "1000", "-c", "0"]


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory(prefix="busserver-bench-") as folder:
        yield Path(folder)


@contextmanager
def ours(*flags, database="sqlite://bus.db"):
    with scratch() as folder, closing(Daemon(folder, database, *FLAGS, *flags)) as daemon:
        yield daemon


def unflushed():
    return ours("--no-fsync")


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def _process(command, port):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: _listening(port))
            yield SimpleNamespace(port=port, process=process)
        finally:
            process.kill()


@contextmanager
def on_loopback(command, *ports):
    """Another project's server."""
    with _process(command, ports[-1]) as server:
        for port in ports:
            if f"0100007F:{port:04X} 00000000:0000 0A" not in Path("/proc/net/tcp").read_text():
                sys.exit(f"{command[0]} listens on every address; build it to listen on 127.0.0.1")
        yield server


@contextmanager
def peer(binary):
    port = free_port()
    with (
        scratch() as folder,
        on_loopback([binary, "-P", str(port), "-D", f"filedb://{folder}", *FLAGS], port) as server,
    ):
        yield server


def bare_tornado():
    port = free_port()
    return _process([sys.executable, Path(__file__).with_name("bare.py"), str(port)], port)


def on(server, workload):
    """A measurement: `workload` against a fresh `server()`."""

    def measure():
        os.sync()  # so that the server before it is not still being written out
        with server() as running:
            return load.run(workload, running.port, running.process.pid)

    return measure
