"""Killing the tests leaves no server behind."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from .rig import ROOT, eventually, find_chromium, missing, reaper, tool
from .rig.mongod import find_mongod


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "kill", "number"),
    [(0, os.kill, signal.SIGTERM), (1, os.kill, signal.SIGKILL), (0, os.killpg, signal.SIGKILL)],
    ids=["SIGTERM", "SIGKILL with a worker", "SIGKILL to the group"],
)
def test_all_that_a_killed_run_has_started_ends(workers, kill, number, tmp_path):
    _ = find_chromium(), tool("nginx", "nginx"), find_mongod() or missing("needs mongod")
    ready = tmp_path / "ready"
    command = [sys.executable, "-m", "pytest", "tests/rig/lingering.py", f"-n{workers}", f"--basetemp={tmp_path}/run"]
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | {"READY_FILE": str(ready)}, process_group=0) as run:
        try:
            eventually(lambda: ready.exists() or run.poll() is not None, 120)
            started = reaper.with_descendants([run.pid])
            commands = b" ".join(Path(f"/proc/{pid}/cmdline").read_bytes() for pid in started)
        finally:
            kill(run.pid, number)
    assert all(name in commands for name in (b"busserver\0serve", b"forkserver", b"mongod", b"nginx", b"chrom"))
    eventually(lambda: not started & reaper.parents().keys())
