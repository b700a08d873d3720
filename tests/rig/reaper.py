"""Ending all that a test run has started, however the run itself ends.

A killed process cannot clean up, so another does it. The run puts a unique mark into its environment, which all that it
starts inherits, and holds a pipe to this script. When the pipe closes, the script kills whatever has the mark.
"""

import os
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path


def start():
    """The caller keeps the result for as long as it runs."""
    mark = f"TEST_RUN_{uuid.uuid4().hex}"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    # In a session of its own, it outlives a signal to the run's whole group.
    command = [sys.executable, "-I", __file__, mark]
    reaper = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True, **quiet)
    os.environ[mark] = "1"
    return reaper


def parents():
    """From each living process's id to its parent's."""
    found = {}
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, parent = (path / "stat").read_bytes().rpartition(b")")[2].split()[:2]
            if state != b"Z":
                found[int(path.name)] = int(parent)
    return found


def with_descendants(pids):
    family, tree = set(pids), parents()
    while children := {pid for pid, parent in tree.items() if parent in family} - family:
        family |= children
    return family


def _has_mark(pid, mark):
    with suppress(OSError):
        return f"{mark}=1".encode() in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")


def _reap(mark):
    """Descendants count too, since Chromium writes over its environment. It looks again for any that were starting."""
    while marked := [pid for pid in parents() if _has_mark(pid, mark)]:
        for pid in with_descendants(marked):
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    sys.stdin.read()
    _reap(sys.argv[1])
