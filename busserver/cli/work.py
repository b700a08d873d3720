"""`busserver work`."""

import shutil
import signal
import subprocess
import sys
from types import FrameType
from typing import Any

import click

from busserver.client.subscriptions import warn_of_gap
from busserver.client.workers import Worker
from busserver.client.working import Job, Working
from busserver.core.errors import Invalid
from busserver.core.times import parse_duration
from busserver.site.options import from_query

from .payloads import as_bytes, environment
from .remote import client_command, connect, warn


@client_command
@click.argument("url")
@click.argument("queue")
@click.argument("group")
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND [ARGUMENT]...")
@click.option("--lease", default="60", metavar="TIME", help="When a job returns if this worker dies.  [default: 60s]")
@click.option("--delay", default="0", metavar="TIME", help="When a job that has failed comes again.  [default: 0s]")
@click.option("--keep/--no-keep", default=True, help="Wait for new jobs.  [default: keep]")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="End after this many jobs.")
@click.option("--seq", type=int, help="For a new group: where it starts; -1 is the next.  [default: the oldest]")
@click.option("--topics", help="For a new group: patterns, separated by commas.")
@click.option("--filter", metavar="JSON", help="For a new group: a MongoDB-style filter.")
@click.option("--attempts", type=click.IntRange(1), metavar="N", help="For a new group: tries of a job.  [default: 5]")
@click.option("--ordered", is_flag=True, default=None, help="For a new group: one job of each topic at a time.")
@click.option("--dead", metavar="QUEUE", help="For a new group: where failed jobs go.  [default: QUEUE.dead]")
def work(
    url: str,
    queue: str,
    group: str,
    command: tuple[str, ...],
    delay: str,
    token: str | None,
    retry_for: float,
    **options: Any,
) -> None:
    """Run a command for each job of a work group, with the job's data as its input.

    Status 0 acknowledges the job. After any other, it comes again.
    """
    if shutil.which(command[0]) is None:
        raise Invalid(f"{command[0]}: there is no such program, or it may not be run")
    options |= from_query({name: options[name] for name in ("topics", "filter") if options[name] is not None})
    options["lease"], seconds = parse_duration("--lease", options["lease"]), parse_duration("--delay", delay)
    if seconds > 12 * 3600:
        raise Invalid("--delay: at most 12 hours")
    runner = _Runner(command, seconds)
    signal.signal(signal.SIGTERM, runner.stop)
    working, run = Working(queue, group, options, warn_of_gap, retry_for), connect(url, token)[0].run
    for job in Worker(lambda: working, run, set()):
        try:
            runner.run(job)
        except OSError as error:
            run(working.finish(has_tried=False))
            advice = "a script must begin with #!, and have no byte-order mark and no CRLF"
            raise Invalid(f"{command[0]} cannot be started: {error.strerror}; {advice}") from None
        if runner.is_stopped:
            break


class _Runner:
    """Runs the command for one job at a time. SIGTERM lets the job in hand finish."""

    def __init__(self, command: tuple[str, ...], delay: float) -> None:
        self.is_stopped = False
        self._command = command
        self._delay = delay
        self._is_busy = False

    def stop(self, number: int, frame: FrameType | None) -> None:
        self.is_stopped = True
        if not self._is_busy:
            sys.exit(0)

    def run(self, job: Job) -> None:
        self._is_busy = True
        variables = environment(job) | {"MESSAGE_ATTEMPT": str(job.attempt)}
        status = subprocess.run(self._command, input=as_bytes(job.data), env=variables, check=False).returncode
        if status:
            ending = f"ended with status {status}" if status > 0 else f"was ended by signal {-status}"
            warn(f"job {job.seq}, attempt {job.attempt}: the command {ending}")
            job.nack(self._delay)
        else:
            job.ack()
        self._is_busy = False
