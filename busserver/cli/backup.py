"""`busserver backup`."""

import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO

import click

from busserver.backup.blocks import read_records
from busserver.backup.checking import check
from busserver.backup.records import Messages, Record
from busserver.client.protocol import BusError, HttpRequest, Retries
from busserver.client.synchronous import Driver
from busserver.core.errors import Invalid, printable

from .remote import client_command, connect, progress, warn

_LONGEST_SILENCE = 300  # seconds; a block can take long where there are very many small queues


@client_command
@click.argument("url")
@click.argument("file")
def backup(url: str, file: str, token: str | None) -> None:
    """Back up a running server, or one bus, into FILE; - is standard output.

    It needs an admin. FILE is replaced only once the backup is whole, checked and on disk.
    """
    if file == "-" and sys.stdout.isatty():
        raise Invalid("a backup is not for a terminal; name a file, or redirect the output")
    if file.endswith("/"):
        raise Invalid(f"{file}: name a file, and not a folder")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # so that the partial file is removed
    driver, _ = connect(url, token, needs_bus=False)
    with _output(file) as output, _download(driver) as read, progress("Saved", None) as advance:

        def read_and_keep(size: int) -> bytes:
            output.write(content := read(size))
            return content

        try:
            contents = check(counted(read_records(read_and_keep), advance))
        except Invalid as error:
            raise Invalid(f"the backup has failed: {error}") from None
    try:
        driver.run(Retries(0).call(HttpRequest("POST", "backup")))
    except BusError as error:
        warn(f"the backup is whole, but the server's metric does not show it: {error}")
    click.echo(f"Saved {contents}" + ("." if file == "-" else f" in {printable(file)}."), err=True)


@contextmanager
def _download(driver: Driver) -> Iterator[Callable[[int], bytes]]:
    """Gives a function that reads so many of its bytes, or fewer at the end."""
    waiting = bytearray()

    def read(size: int) -> bytes:
        while len(waiting) < size and (piece := next(pieces, b"")):
            waiting.extend(piece)
        content = bytes(waiting[:size])
        del waiting[:size]
        return content

    try:
        with closing(driver.download(HttpRequest("GET", "backup?count=false", wait=_LONGEST_SILENCE))) as pieces:
            yield read
    except BusError as error:
        if error.status == 404 and error.code != "not_found":
            raise BusError("this server makes no backups; busserver does from 1.2 on") from None
        raise BusError(f"the backup has failed: {error}") from None


@contextmanager
def _output(file: str) -> Iterator[IO[bytes]]:
    path = Path(file)
    if file == "-" or (path.exists() and not path.is_file()):  # such as a pipe, or a tape
        with click.open_file(file, "wb") as stream:
            try:
                yield stream
                stream.flush()
            except BrokenPipeError:  # for other commands, that is a reader which has all that it wants
                raise Invalid("the backup has failed: its reader has gone") from None
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise Invalid(f"{file}: there is no such folder")
    # Only its owner may read it, since it holds every message.
    descriptor, partial = tempfile.mkstemp(prefix=f"{path.name}.", suffix=".partial", dir=path.parent)
    try:
        with open(descriptor, "wb") as output:
            yield output
            output.flush()
            os.fsync(descriptor)
        os.replace(partial, path)
    except BaseException:
        os.unlink(partial)
        raise
    folder = os.open(path.parent, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)


def counted(backup: Iterable[Record], advance: Callable[[int, int], None]) -> Iterator[Record]:
    """A backup's records, which move the progress on as they pass."""
    for record in backup:
        if isinstance(record, Messages):
            advance(len(record.messages), len(record.messages))
        yield record
