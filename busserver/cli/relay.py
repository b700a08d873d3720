"""`busserver relay`."""

from functools import partial

import click

from busserver.client.protocol import BusError
from busserver.core.errors import Invalid
from busserver.relay.hmb import HmbRelay
from busserver.relay.pulling import pull
from busserver.relay.upstream import Upstream

from .remote import client_command, connect, password_for, progress

_FROM_PASSWORD = "BUSSERVER_FROM_PASSWORD"


@client_command
@click.argument("source", metavar="FROM")
@click.argument("target", metavar="TO")
@click.option(
    "--follow/--no-follow",
    default=None,
    help="Then go on copying new messages and queues.  [default: only from SeedLink]",
)
@click.option("--select", multiple=True, help="From SeedLink: stations and streams, as in 'GE_WLF:BH? HH?,IU_*'.")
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
    if source.lower().startswith("seedlink:"):
        if from_token:
            raise Invalid("SeedLink has no tokens; use seedlink://USER@HOST and BUSSERVER_FROM_PASSWORD")
        upstream = Upstream(source, select, follow is not False, partial(password_for, variable=_FROM_PASSWORD))
        destination, _ = connect(target, token)
        with progress("Copied", None) as advance:
            copied = pull(upstream, destination, retry_for, advance)
        return click.echo(f"Copied {copied} messages.")
    if select:
        raise Invalid("--select is for seedlink://HOST:PORT")
    origin, _ = connect(source, from_token, _FROM_PASSWORD)
    destination, software = connect(target, token)
    if not software.startswith("busserver"):
        raise Invalid("TO must be a busserver: other servers replace the senders")
    if origin.transport.url == destination.transport.url:
        raise Invalid("FROM and TO are the same bus")
    work = HmbRelay(origin, destination, retry_for)
    with progress("Copied", work.survey()) as advance:
        work.copy_stored(advance)
    click.echo(f"Copied {work.copied} messages.")
    if follow:
        with progress("Following:", None) as advance:
            work.follow(advance)
    if work.failed:
        raise BusError(f"not copied whole: {', '.join(sorted(work.failed))}")
