"""`busserver`, with the stores' maintenance done within a second, and with two ways for a test to interfere.

A file `die` in the working folder kills the process at the point that it names. A file `clock` holds
the seconds to add to the time of day.
"""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

from busserver.cli import main
from busserver.stores.mongodb import maintenance
from busserver.stores.progress import Progress
from busserver.stores.sqlite import rows, sweeping, writer

maintenance._OWN_DELAY, maintenance._OTHERS_DELAY = 0.5, 1.5
writer._LONGEST_UNCOMPACTED, writer._STEP_QUEUES = 0.5, 4


def _read(name):
    with suppress(FileNotFoundError):
        return Path(name).read_text()


def _deadly(function, point, condition=lambda *arguments: True):
    def call(*arguments):
        if condition(*arguments) and _read("die") == point:
            os.remove("die")
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)

    return call


def _call_and_perhaps_die_within(procedure, db, parameters, call=rows.Procedure.call):
    is_compaction = any(parameters[3::12])  # the blobs of the runs
    db.set_progress_handler(_deadly(lambda: 0, "within a compaction step") if is_compaction else None, 200)
    try:
        call(procedure, db, parameters)
    finally:
        db.set_progress_handler(None, 0)


rows.Procedure.call = _call_and_perhaps_die_within
writer.Writer._mark_compacted = _deadly(writer.Writer._mark_compacted, "after a compaction step")
sweeping.delete_journal = _deadly(sweeping.delete_journal, "before the journal is deleted")
sweeping.sweep = _deadly(sweeping.sweep, "before a sweep")
Progress.advance = _deadly(Progress.advance, "within a conversion", lambda self, count: count > 0)

_true_time = time.time_ns
time.time_ns = lambda: _true_time() + int(_read("clock") or 0) * 10**9

main()
