"""Runs in the process that `forking.py` has made, and sets it up as a new one would be."""

import ctypes
import os
import runpy
import sys

job = globals()["JOB"]
os.chdir(job["cwd"])
os.environ.clear()
os.environ.update(job["environment"])
with job["stdout"] as out, open(job["log_file"], "ab") as log:
    os.dup2(out.fileno(), 1)
    os.dup2(log.fileno(), 2)
sys.argv = job["argv"]
try:
    runpy.run_path(sys.argv[0], run_name="__main__")
except SystemExit as exit:
    # multiprocessing would end the process at once. Python's own exit also logs what it finds forgotten.
    ctypes.pythonapi.Py_Exit(exit.code)
