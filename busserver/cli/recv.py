"""`busserver recv`."""

import os
import re
import select
import stat
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import click

from busserver.client.following import Following, StoppedAtRestore
from busserver.client.messages import Received
from busserver.client.protocol import BusError
from busserver.client.subscriptions import warn_of_gap
from busserver.client.synchronous import Driver
from busserver.core.errors import Invalid
from busserver.core.messages.bsonio import load_document
from busserver.core.messages.jsonio import dump_json
from busserver.core.messages.message import Gap
from busserver.miniseed.packing import as_version
from busserver.site.options import from_query

from .exporting import Export
from .payloads import as_bytes, environment
from .remote import client_command, connect, progress
from .state import StateFile, uninterrupted

_delivering = threading.Lock()  # held from writing messages to saving the state
# These can move a terminal's cursor, or end a line. JSON escapes the other control characters itself.
_CONTROLS = re.compile("[\x7f-\x9f\u2028\u2029]")


def _line(received: Received) -> bytes:
    fields = load_document(received.raw)
    line = dump_json({name: value for name, value in fields.items() if value is not None}) + b"\n"
    return line if line.isascii() else _CONTROLS.sub(lambda char: f"\\u{ord(char[0]):04x}", line.decode()).encode()


def _payload(received: Received, mseed: str | None, record_length: int | None) -> bytes:
    data = load_document(received.raw).get("data")
    if mseed:
        try:
            if not isinstance(data, bytes):
                raise Invalid("it is not miniSEED")
            return b"".join(as_version(data, int(mseed), record_length))
        except Invalid as error:
            raise Invalid(f"queue {received.fields['queue']!r}, message {received.fields['seq']}: {error}") from None
    return as_bytes(data)


def _run(command: str, received: Received, input: bytes) -> None:
    message = received.message()
    status = subprocess.run(command, shell=True, input=input, env=environment(message), check=False).returncode
    if status:
        raise Invalid(f"queue {message.queue!r}, message {message.seq}: the command ended with status {status}")


def _leave_with_the_pipe() -> None:
    """After `| head` has gone, the next write would tell. On a quiet queue there may never be one."""

    def watch() -> None:
        closing = select.poll()
        closing.register(sys.stdout.fileno(), select.POLLERR)
        closing.poll()
        with _delivering:
            os._exit(0)

    if stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode):
        threading.Thread(target=watch, daemon=True).start()


@client_command
@click.argument("url")
@click.argument("queues", nargs=-1, metavar="QUEUE...")
@click.option("--pattern", multiple=True, help="Follow the queues that match, such as 'WAVE_GE_*', later ones too.")
@click.option("--seq", type=int, help="Where to start: 0 is the first message, -2 the latest.  [default: the next]")
@click.option("--endseq", type=int, help="The last number to print.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="End after this many messages.")
@click.option("--topics", help="Patterns, separated by commas.")
@click.option("--starttime", metavar="TIME", help="The start of a window, by the messages' own times.")
@click.option("--endtime", metavar="TIME", help="Its end.")
@click.option("--filter", metavar="JSON", help="A MongoDB-style filter.")
@click.option("--since", metavar="TIME", help="By arrival: a time, or how long ago, such as 10m.")
@click.option("--until", metavar="TIME", help="The same, for the latest arrival.")
@click.option("--last", is_flag=True, help="Begin with each topic's latest message.")
@click.option("--keep/--no-keep", default=True, help="Wait for new messages.  [default: keep]")
@click.option(
    "--heartbeat",
    type=click.FloatRange(0.1),
    metavar="SECONDS",
    help="How often a quiet server is heard.  [default: 15]",
)
@click.option("--raw", is_flag=True, help="Write only payloads: binary as it is, anything else as a line.")
@click.option("--mseed", type=click.Choice(["2", "3"]), help="Write the payloads as this version of miniSEED.")
@click.option(
    "--record-length",
    type=click.Choice([str(2**power) for power in range(8, 17)]),
    metavar="BYTES",
    help="With --mseed, write records of this length, such as 512.",
)
@click.option("--exec", "command", metavar="CMD", help="Run this for each message, as its input. A failure stops it.")
@click.option(
    "--state", type=click.Path(path_type=Path), metavar="FILE", help="Go on where the last run with this file stopped."
)
@click.option("--stop-at-restore", is_flag=True, help="Fail where the store was restored from a backup.")
def recv(
    url: str,
    queues: tuple[str, ...],
    raw: bool,
    mseed: str | None,
    record_length: str | None,
    command: str | None,
    state: Path | None,
    token: str | None,
    retry_for: float,
    **options: Any,
) -> None:
    """Print messages, one JSON object a line."""
    options["pattern"] = [pattern for each in options["pattern"] for pattern in each.split(",")]
    if not queues and not options["pattern"]:
        raise click.UsageError("Name a QUEUE, or give --pattern.")
    if record_length and not mseed:
        raise Invalid("--record-length is for --mseed")
    if (raw or mseed) and not command and sys.stdout.isatty():
        raise Invalid("payloads may hold anything, so they are not written to a terminal; use > FILE or a pipe")
    options |= from_query({name: options[name] for name in ("topics", "filter") if options[name] is not None})
    file = StateFile(state) if state else None
    options["position"] = file and file.saved
    following = Following([name for each in queues for name in each.split(",")], options, retry_for)
    payload = partial(_payload, mseed=mseed, record_length=int(record_length) if record_length else None)
    is_export = not (raw or mseed or command or options["keep"] or sys.stdout.isatty())
    output = _Output(following, file, payload if raw or mseed else _line, command, Export() if is_export else None)
    try:
        output.follow(connect(url, token)[0])
    except StoppedAtRestore as error:
        raise BusError(f"{error}, if you leave out --stop-at-restore") from None
    except BusError as error:
        if error.status == 409 and file:
            raise BusError(f"{error}; to start afresh, remove {file.path}") from None
        raise


class _Output:
    """One run of the command: where its messages go, and saving its position after that."""

    def __init__(
        self,
        following: Following,
        file: StateFile | None,
        encode: Callable[[Received], bytes],
        command: str | None,
        export: Export | None,
    ) -> None:
        self._following = following
        self._file = file
        self._encode = encode
        self._command = command
        self._export = export

    def follow(self, driver: Driver) -> None:
        driver.run(self._following.open())
        _leave_with_the_pipe()
        self._deliver([])
        # A bar would mix with output that reaches the terminal, directly or through a pipe.
        is_file = stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
        with progress("Received", None, shown=is_file and not self._command) as advance:
            while not self._following.ended:
                items = driver.run(self._following.fetch())
                for some in [[item] for item in items] if self._command else [items]:
                    self._deliver(some)
                advance(0, len(items))

    def _deliver(self, items: list[Received | Gap]) -> None:
        with _delivering, uninterrupted() if self._file else nullcontext():
            for item in items:
                if isinstance(item, Gap):
                    warn_of_gap(item)
                elif self._command:
                    _run(self._command, item, self._encode(item))
                else:
                    sys.stdout.buffer.write(self._encode(item))
                if self._export:
                    self._export.notice(item)
                self._following.passed(item)
            sys.stdout.buffer.flush()
            if self._file:
                self._file.save(self._following.position)
