"""What the commands that talk to a server share: connecting, failing in one line, and showing progress."""

import functools
import inspect
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from busserver.client.addresses import login_for
from busserver.client.protocol import BusError, HttpResponse, get_json
from busserver.client.synchronous import Driver
from busserver.client.transport import Transport
from busserver.core.errors import Invalid, printable

PASSWORD = "BUSSERVER_PASSWORD"
_TIMEOUT = 30


def warn(text: str) -> None:
    click.echo(f"Warning: {printable(text)}", err=True)


class _Warnings(logging.Handler):
    """What the client logs, as the commands' own warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


class _Absence:
    """Says when the server goes away, and when it is back."""

    def __init__(self) -> None:
        self._is_away = False

    def notice(self, response: HttpResponse) -> None:
        is_away = response.status == 0 or response.status >= 500
        if is_away and not self._is_away:
            click.echo(f"The server is away, and is being tried again: {printable(response.error())}", err=True)
        elif self._is_away and not is_away:
            click.echo("The server is back.", err=True)
        self._is_away = is_away


def client_command(function: Callable[..., None]) -> click.Command:
    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        logging.getLogger("busserver").addHandler(_Warnings())
        try:
            function(**arguments)
        except KeyboardInterrupt:
            sys.exit(128 + signal.SIGINT)
        except BrokenPipeError:  # the reader has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (BusError, Invalid) as error:
            raise click.ClickException(printable(error)) from None
        except OSError as error:
            raise click.ClickException(printable(f"{error.filename or 'output'}: {error.strerror}")) from None

    token = click.option(
        "--token", envvar="BUSSERVER_TOKEN", help="Or BUSSERVER_TOKEN; or user@ in the URL, and BUSSERVER_PASSWORD."
    )
    retry = click.option(
        "--retry-for",
        type=click.FloatRange(0),
        default=60.0,
        metavar="SECONDS",
        help="How long to wait for a server that goes away.  [default: 60]",
    )
    waits_for_the_server = "retry_for" in inspect.signature(function).parameters
    return click.command()(token(retry(run) if waits_for_the_server else run))


def connect(url: str, token: str | None, needs_bus: bool = True) -> tuple[Driver, str]:
    """And the name of the server's software. A wrong address fails here at once, before any retrying."""
    driver = Driver(
        Transport(
            url, token, login_for(url, functools.partial(password_for, variable=PASSWORD)), _TIMEOUT, True, needs_bus
        )
    )
    software = str(driver.run(get_json("features", None, 0)).get("software"))
    if sys.stderr.isatty():
        driver.on_response = _Absence().notice
    return driver, software


def password_for(user: str, variable: str) -> str:
    """Other users of the machine can read a command's arguments."""
    password = os.environ.get(variable)
    if password is None and sys.stderr.isatty():
        password = click.prompt(f"Password for {printable(user)}", hide_input=True, err=True)
    if password and not password.isprintable():
        raise Invalid(f"{variable}: it holds a control character, or is not UTF-8")
    return password or ""


@contextmanager
def progress(label: str, total: int | None, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Gives `advance(work, messages)`. It shows only on a terminal, and goes away at the end."""
    if not (shown and sys.stderr.isatty()):
        yield lambda work, messages: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task, count = bar.add_task(label, total=total), 0

        def advance(work: int, messages: int) -> None:
            nonlocal count
            count += messages
            bar.update(task, advance=work, description=f"{label} {count:,} messages")

        yield advance
