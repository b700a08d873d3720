import re
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import httpx

from . import PATIENCE, ROOT, eventually, free_port, new_name
from .forking import Forked
from .hmb import Bus

BUSSERVER = [sys.executable, "-m", "busserver"]
HURRIED = [sys.executable, "-P", Path(__file__).with_name("hurried.py")]
IMPATIENT = [sys.executable, "-P", Path(__file__).with_name("impatient.py")]
STEPPED = [sys.executable, "-P", Path(__file__).with_name("stepped.py")]


class Daemon:
    """`busserver serve`, as a process. It keeps its port across restarts.

    With `fork`, it starts sooner (see `forking.py`), unless it has another program or options for `Popen`.
    With `program=STEPPED`, its time stands still except in `advance`.
    """

    def __init__(self, folder, database, *flags, config=None, prefix="", program=BUSSERVER, fork=False, **popen):
        self.folder, self.database, self.flags, self.popen = folder, database, [*map(str, flags)], popen
        self.program, self.fork, self.port = program, fork, free_port()
        self.url = f"http://127.0.0.1:{self.port}{prefix}"
        self.log_file = folder / f"log-{self.port}"
        self.config_file = folder / f"settings-{self.port}.toml"
        if self._is_stepped:
            self._clock_port, self.time_of_day = free_port(), int(time.time())
        if prefix:
            self.flags += ["--prefix", prefix]
        if config is not None:
            self.config_file.write_text(config)
            self.flags += ["--config", self.config_file]
        self.start()

    @property
    def _is_stepped(self):
        return STEPPED[-1] in self.program

    def start(self):
        self.begin_start()
        self.finish_start()

    def begin_start(self):
        arguments = ["serve", "-P", str(self.port), "-D", self.database, *self.flags]
        if self._is_stepped:
            arguments = [str(self._clock_port), str(self.time_of_day), *arguments]
        if self.fork and not self.popen and self.program in (BUSSERVER, HURRIED, IMPATIENT, STEPPED):
            self.log_file.touch()
            script = ROOT / "busserver" / "__main__.py" if self.program == BUSSERVER else self.program[-1]
            self.process = Forked(script, arguments, self.folder, self.log_file)
            return
        with open(self.log_file, "ab") as log:
            command = [*self.program, *arguments]
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, cwd=self.folder, **self.popen)

    def finish_start(self):
        with self.process.stdout as out:
            self.greeting = b"".join(out.readline() for _ in range(3)).decode()
        assert "listening" in self.greeting, self.log
        self._clients = {}

    @property
    def http(self):
        """One for each thread. httpcore may close an idle connection just as another thread takes it."""
        if (thread := threading.get_ident()) not in self._clients:
            self.http = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False, verify=False)
        return self._clients[thread]

    @http.setter
    def http(self, client):
        self._clients[threading.get_ident()] = client

    @property
    def log(self):
        return self.log_file.read_text()

    def advance(self, seconds):
        """Returns once the timers that are then due have fired. What they have asked of the store may be under way.

        It is one leap, so a periodic chore runs once. Deadlines are looked at by one that is due every 0.25 s.
        """
        self.time_of_day += seconds
        with socket.create_connection(("127.0.0.1", self._clock_port), PATIENCE) as clock:
            clock.sendall(str(seconds).encode())
            assert clock.makefile("rb").read() == b"done", self.log

    def advance_until(self, condition):
        """A second at a time, for what a periodic chore brings about. Returns the condition's first true value."""
        return eventually(lambda: self.advance(1) or condition())

    def bus(self, name=None, **options):
        return Bus(self, name or new_name(), **options)

    def connect(self, request=b"", receive_buffer=None):
        connection = socket.socket()
        if receive_buffer:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        connection.settimeout(PATIENCE)
        connection.connect(("127.0.0.1", self.port))
        connection.sendall(request)
        return connection

    def get_raw(self, path, **options):
        return self.connect(f"GET {path} HTTP/1.1\r\nHost: here\r\n\r\n".encode(), **options)

    def metric(self, name, **options):
        page = self.http.get("/metrics", **options).text
        return float(re.search(rf"^{re.escape(name)} (\S+)$", page, re.MULTILINE)[1])

    def wait_for_readers(self, count, interface="hmb", **options):
        eventually(lambda: self.metric(f'busserver_readers{{interface="{interface}"}}', **options) == count)

    def status(self):
        return Path(f"/proc/{self.process.pid}/status").read_text()

    def memory_mb(self, field="VmRSS"):
        return int(re.search(rf"{field}:\s+(\d+)", self.status())[1]) / 1024

    def descriptors(self):
        return len(list(Path(f"/proc/{self.process.pid}/fd").iterdir()))

    def reload(self, config=None):
        if config is not None:
            self.config_file.write_text(config)
        before = self.log.count("reloaded")
        self.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.log.count("reloaded") > before)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        """After a SIGKILL, which is the harder case."""
        self.kill()
        self.start()

    def close(self):
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGCONT)
            self.process.terminate()
            try:
                assert self.process.wait(PATIENCE) == 0, self.log
            finally:
                self.kill()
        for client in self._clients.values():
            client.close()
        assert self.process.poll() in (0, -signal.SIGKILL), self.log  # or it crashed, with nobody asking
        assert "Traceback" not in self.log and "never retrieved" not in self.log, self.log
