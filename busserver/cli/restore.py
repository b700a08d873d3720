"""`busserver restore`."""

import asyncio
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import click

from busserver.backup import restoring
from busserver.backup.blocks import read_records
from busserver.backup.checking import Contents, check
from busserver.backup.records import Record
from busserver.backup.skipping import Skip
from busserver.core.errors import CannotStart, Invalid, Refusal, printable
from busserver.core.limits import MAX_SEQ
from busserver.core.names import MIRRORED
from busserver.core.storage.store import Store
from busserver.core.times import format_ms, now_ms
from busserver.stores import make_store

from .backup import counted
from .remote import progress


@click.command()
@click.argument("file", required=False)
@click.option("-D", "--database", metavar="URL", envvar="BUSSERVER_DATABASE", help="The store, as for `serve`.")
@click.option("--check", "only_check", is_flag=True, help="Only verify FILE.")
@click.option(
    "--exact", is_flag=True, help="Keep the heads: for a move, with the publishers stopped before the backup."
)
@click.option("--skip", "step", type=click.IntRange(1, MAX_SEQ), metavar="N", help="Move each head by this much.")
@click.option("--in-place", is_flag=True, help="Move the heads of a store that was brought back in some other way.")
def restore(
    file: str | None, database: str | None, only_check: bool, exact: bool, step: int | None, in_place: bool
) -> None:
    """Put the backup in FILE into a store that no server is using; - is standard input.

    Each queue's head moves far forward, so that no number which the backup does not have is used again.
    """
    if in_place and (file or only_check or exact):
        raise click.UsageError("--in-place takes no FILE, --check or --exact")
    if exact and step:
        raise click.UsageError("--exact keeps the heads, so it takes no --skip")
    if not (file or in_place):
        raise click.UsageError("name the backup's FILE, or give --in-place")
    if not (only_check or database):
        raise click.UsageError("name the store with -D, such as -D sqlite://busserver.db")
    try:
        if file is None:
            count = asyncio.run(restoring.restore_in_place(_store(database), step))
            click.echo(f"Moved the heads of {count:,} queue(s) forward.")
        else:
            _restore(file, None if only_check else database, exact, step)
    except KeyboardInterrupt:
        click.echo(
            "Interrupted. If anything was written, no server starts on the store until it is restored.", err=True
        )
        sys.exit(128 + signal.SIGINT)
    except (Refusal, CannotStart) as error:
        raise click.ClickException(printable(error)) from None
    except OSError as error:
        raise click.ClickException(printable(f"{error.filename or file}: {error.strerror}")) from None


def _store(url: str | None) -> Store:
    if url is None or url.lower().startswith("memory:"):
        raise Invalid("memory:// keeps nothing, so there is no use in restoring into it")
    return make_store(url, show_progress=lambda line: click.echo(printable(line), err=True))


def _restore(file: str, database: str | None, exact: bool, step: int | None) -> None:
    """Without a database, it only checks."""
    with _input(file, must_rewind=database is not None) as stream:

        def read(label: str, total: int | None) -> Iterator[Record]:
            with progress(label, total) as advance:
                try:
                    yield from counted(read_records(stream.read), advance)
                except Invalid as error:
                    raise Invalid(f"{'standard input' if file == '-' else file}: {error}") from None

        def read_again() -> Iterator[Record]:
            stream.seek(0)
            return read("Restoring", contents.messages)

        contents: Contents = check(read("Checked", None))
        described = f"{contents}, as of {format_ms(contents.start.made)[:19]}Z"
        if database is None:
            return click.echo(f"The backup is whole: {described}.")
        skip = None if exact else Skip(now_ms(), contents.start.made, step)
        asyncio.run(restoring.restore(lambda: _store(database), contents, read_again, skip))
    heads = "The heads are as they were." if exact else "The heads have moved forward."
    if not exact and any(id.name == MIRRORED for id in contents.queues):
        heads += " A mirror's are kept for its relay, and move when anyone else publishes."
    click.echo(f"Restored {described}. {heads}")


@contextmanager
def _input(file: str, must_rewind: bool) -> Iterator[IO[bytes]]:
    with click.open_file(file, "rb") as stream:
        if stream.isatty():
            raise Invalid("a backup does not come from a terminal; name its file")
        if not must_rewind or (stream.seekable() and stream.tell() == 0):
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy)
            copy.seek(0)
            yield copy
