"""`busserver serve`."""

import os
from typing import Any

import click

from busserver._version import __version__
from busserver.core.errors import CannotStart
from busserver.site.settings import Settings

from . import settings as sources
from .loading import loading_modules


@click.command()
@click.option(
    "--config", metavar="FILE", envvar="BUSSERVER_CONFIG", help="Settings in TOML; see config/busserver.toml."
)
@sources.flags
@click.version_option(__version__, "-V", "--version", prog_name="busserver", message="%(prog)s %(version)s")
def serve(config: str | None, **flags: Any) -> None:
    """Run the server.

    Each flag is also a key in the settings file (max_age) and a variable (BUSSERVER_MAX_AGE).
    A flag beats a variable, which beats the file.
    """

    with loading_modules():
        from busserver.daemon import process  # the other commands start faster without it

    def load() -> Settings:
        return sources.load(config, flags, os.environ)

    try:
        process.run(load(), load, sources.unknown_variables(os.environ))
    except CannotStart as error:
        raise click.ClickException(str(error)) from None
