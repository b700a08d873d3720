"""`busserver relay`."""

import asyncio
import logging
import math
from functools import partial

import click
from click.core import ParameterSource

from busserver.client.protocol import BusError
from busserver.core.clock import Clock
from busserver.core.errors import Invalid, Refusal, printable
from busserver.relay.destination.remote import RemoteReceiver
from busserver.relay.engine import Relay
from busserver.relay.sources import is_seedlink, make_source, transport_to
from busserver.relay.status import BEGUN, Status

from .remote import PASSWORD, client_command, password_for, progress, warn

_FROM_PASSWORD = "BUSSERVER_FROM_PASSWORD"
_NAMED_AT_THE_END = 20


@client_command
@click.argument("source", metavar="FROM")
@click.argument("target", metavar="TO")
@click.option(
    "--follow/--no-follow",
    default=None,
    help="Then go on copying, and wait for ever unless --retry-for is given.  [default: only from SeedLink]",
)
@click.option(
    "--select",
    multiple=True,
    help="Patterns of queues; from SeedLink, stations and streams, as in 'GE_WLF:BH? HH?,IU_*'.",
)
@click.option("--from-token", envvar="BUSSERVER_FROM_TOKEN", help="The token for FROM; --token is for TO.")
def relay(
    source: str,
    target: str,
    follow: bool | None,
    select: tuple[str, ...],
    from_token: str | None,
    token: str | None,
    retry_for: float,
) -> None:
    """Copy a bus from any HMB server, keeping numbers and senders. It can be run again.

    FROM may also be seedlink://HOST:PORT.
    """
    clock, follow = Clock(), is_seedlink(source) if follow is None else follow
    origin = make_source(source, select, from_token, partial(password_for, variable=_FROM_PASSWORD), clock)
    transport = transport_to(target, token, partial(password_for, variable=PASSWORD))
    if origin.url == transport.url:
        raise Invalid("FROM and TO are the same bus")
    if follow and click.get_current_context().get_parameter_source("retry_for") is ParameterSource.DEFAULT:
        retry_for = math.inf
    work = Relay(origin, RemoteReceiver(transport, clock), Status(clock, _tell), clock)
    if not (follow and is_seedlink(source)):
        _run(work, "Copied", follow=False, patience=retry_for, must_answer=not follow)
        click.echo(f"Copied {work.status.copied} messages.")
    if follow:
        _run(work, "Following:", follow=True, patience=retry_for, must_answer=False)
    if stopped := sorted(work.status.stopped):
        others = f" and {len(stopped) - _NAMED_AT_THE_END} more" if len(stopped) > _NAMED_AT_THE_END else ""
        raise BusError(f"not copied whole: {', '.join(stopped[:_NAMED_AT_THE_END])}{others}")


def _run(work: Relay, label: str, follow: bool, patience: float, must_answer: bool) -> None:
    with progress(label, None) as advance:
        work.status.on_copied = partial(advance, 0)
        try:
            asyncio.run(work.run(follow, patience, must_answer))
        except Refusal as error:
            raise BusError(str(error)) from None


def _tell(level: int, line: str) -> None:
    """A relay that works says nothing."""
    if level >= logging.WARNING:
        warn(line)
    elif line != BEGUN:
        click.echo(f"Now {printable(line)}.", err=True)
