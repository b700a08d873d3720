"""`busserver recv`."""

import os
import re
import select
import signal
import stat
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

from busserver.client.following import Following
from busserver.client.messages import Received
from busserver.core.errors import Invalid
from busserver.core.messages.bsonio import load_document
from busserver.core.messages.jsonio import dump_json, load_json
from busserver.core.messages.message import Gap
from busserver.core.messages.text import to_utf8
from busserver.site.options import from_query

from .mseed import as_version
from .remote import client_command, connect, progress, warn_of_gap

_POSITION = ("seq", "state_until", "since")
_delivering = threading.Lock()  # held from writing messages to saving the state
# JSON escapes the other control characters itself.
_CONTROLS = re.compile("[\x7f-\x9f]")


def _line(received: Received) -> bytes:
    fields = load_document(received.raw)
    line = dump_json({name: value for name, value in fields.items() if value is not None}) + b"\n"
    return line if line.isascii() else _CONTROLS.sub(lambda char: f"\\u{ord(char[0]):04x}", line.decode()).encode()


def _payload(received: Received, mseed: str | None) -> bytes:
    data = load_document(received.raw).get("data")
    if mseed:
        try:
            if not isinstance(data, bytes):
                raise Invalid("it is not miniSEED")
            return as_version(data, int(mseed))
        except Invalid as error:
            raise Invalid(f"queue {received.fields['queue']!r}, message {received.fields['seq']}: {error}") from None
    if data is None or isinstance(data, bytes):
        return bytes(data or b"")
    return (data.encode() if isinstance(data, str) else dump_json(data)) + b"\n"


class _State:
    """A file with the next number of each queue."""

    def __init__(self, path: Path, following: Following) -> None:
        self._path = path
        self._following = following
        try:
            self._saved = load_json(to_utf8(path.read_bytes()).strip() or b"{}") if path.exists() else {}
            saved = {name: {"seq": int(each["seq"]), **each} for name, each in self._saved.items()}
        except (Invalid, TypeError, ValueError, AttributeError, KeyError):
            raise Invalid(f"{path} is not a state file of `busserver recv`") from None
        for name in saved.keys() & following.queues.keys():
            following.queues[name].pop("since", None)  # a duration would now mean a later time
            following.queues[name] |= {"last": False, **saved[name]}

    def save(self) -> None:
        queues = self._following.queues.items()
        positions = self._saved | {
            name: {key: options[key] for key in _POSITION if key in options} for name, options in queues
        }
        if positions != self._saved:
            draft = self._path.with_name(self._path.name + ".new")
            with open(draft, "wb") as file:
                file.write(dump_json(positions) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            self._saved = positions


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A first Ctrl-C or SIGTERM waits, so that the state file agrees with what was written. A second does not."""
    caught: list[int] = []

    def catch(number: int, frame: object) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    before = {number: signal.signal(number, catch) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])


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
@click.argument("queues", nargs=-1, required=True, metavar="QUEUE...")
@click.option("--seq", type=int, help="Where to start: 0 is the first message, -2 the latest.  [default: the next]")
@click.option("--endseq", type=int, help="The last number to print.")
@click.option("--topics", help="Patterns, separated by commas.")
@click.option("--starttime", metavar="TIME")
@click.option("--endtime", metavar="TIME")
@click.option("--filter", metavar="JSON", help="A MongoDB-style filter.")
@click.option("--since", metavar="TIME", help="By arrival: a time, or how long ago, such as 10m.")
@click.option("--last", is_flag=True, help="Begin with each topic's latest message.")
@click.option("--keep/--no-keep", default=True, help="Wait for new messages.  [default: keep]")
@click.option("--heartbeat", type=click.IntRange(1), metavar="SECONDS")
@click.option("--raw", is_flag=True, help="Write only payloads: binary as it is, anything else as a line.")
@click.option("--mseed", type=click.Choice(["2", "3"]), help="Write the payloads as this version of miniSEED.")
@click.option(
    "--state", type=click.Path(path_type=Path), metavar="FILE", help="Go on where the last run with this file stopped."
)
def recv(
    url: str,
    queues: tuple[str, ...],
    raw: bool,
    mseed: str | None,
    state: Path | None,
    token: str | None,
    retry_for: float,
    **options: Any,
) -> None:
    """Print messages, one JSON object a line."""
    if (raw or mseed) and sys.stdout.isatty():
        raise Invalid("payloads may hold anything, so they are not written to a terminal; use > FILE or a pipe")
    options |= from_query({name: options[name] for name in ("topics", "filter") if options[name] is not None})
    following = Following([name for each in queues for name in each.split(",")], options, retry_for)
    positions = _State(state, following) if state else None
    driver, _ = connect(url, token)
    driver.run(following.open())
    _leave_with_the_pipe()
    items: list[Received | Gap] = []
    # A bar would mix with output that reaches the terminal, directly or through a pipe.
    with progress("Received", None, shown=stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)) as advance:
        while True:
            with _delivering, _uninterrupted() if positions else nullcontext():
                for item in items:
                    if isinstance(item, Gap):
                        warn_of_gap(item)
                    else:
                        sys.stdout.buffer.write(_payload(item, mseed) if raw or mseed else _line(item))
                sys.stdout.buffer.flush()
                if positions:
                    positions.save()
            advance(0, len(items))
            if following.ended:
                return
            items = driver.run(following.receive())
