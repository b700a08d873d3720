"""The first release, from this repository's history: it makes format 1, and is what an upgrade finds running."""

import os
import subprocess

import pytest

from . import ROOT

COMMIT = "37927c5"


def unpack(folder):
    """The options with which a `Daemon` runs it."""
    archive = subprocess.run(["git", "archive", COMMIT, "busserver"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has the commit {COMMIT}")
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return {"env": os.environ | {"PYTHONPATH": str(folder)}}
