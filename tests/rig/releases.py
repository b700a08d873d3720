"""Earlier releases, from this repository's history. They are what an upgrade finds running, and 1.0 makes format 1."""

import os
import subprocess

import pytest

from . import ROOT

COMMITS = {"1.0": "37927c5", "1.1": "8ebcba1"}


def unpack(version, folder):
    """The options with which a `Daemon` runs it."""
    commit = COMMITS[version]
    archive = subprocess.run(["git", "archive", commit, "busserver"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has the commit {commit}")
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return {"env": os.environ | {"PYTHONPATH": str(folder)}}
