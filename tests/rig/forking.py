"""Starting a server by forking a Python that has already imported it.

The tests start some six hundred servers, and importing is most of what a short-lived one costs. A forked server
is a process of its own, which runs the same `main` with the same arguments. See `forked.py` for its side.
"""

import multiprocessing
import os
import runpy
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

_PRELOADED = [
    "busserver.cli.serve",
    "busserver.daemon.process",
    "busserver.interfaces.nmos.interface",
    "busserver.interfaces.seedlink.interface",
    "busserver.stores.mongodb",
    "uvloop",
]
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(_PRELOADED)


class Forked:
    """As much of `subprocess.Popen` as the tests use. It runs `script` with the arguments."""

    def __init__(self, script, arguments, cwd, log_file):
        reading, writing = _context.Pipe(duplex=False)
        job = {"argv": [str(each) for each in (script, *arguments)], "environment": dict(os.environ)}
        job |= {"cwd": cwd, "stdout": writing, "log_file": log_file}
        # By its path, because importing it from this package would load pytest into the server.
        child = str(Path(__file__).with_name("forked.py"))
        self._process = _context.Process(target=runpy.run_path, args=(child, {"JOB": job}), daemon=True)
        with reading, writing:
            self._process.start()
            self.stdout = os.fdopen(os.dup(reading.fileno()), "rb")
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("busserver serve", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):  # it has ended, and the fork server has yet to say so
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
