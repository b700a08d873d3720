"""The `busserver` command. Each subcommand has a module of its name; start at the one that you want.

`send` reads values with `sources.py`, `tables.py` or `mseed.py`, makes messages of them with `envelopes.py`, and
stores those with `sender.py`.
"""

import click

from busserver._version import __version__

from .credentials import passwd, token
from .info import info
from .recv import recv
from .relay import relay
from .send import send
from .serve import serve
from .work import work


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, "-V", "--version", prog_name="busserver", message="%(prog)s %(version)s")
def main() -> None:
    """A message bus that needs nothing but HTTP."""


for command in (serve, send, recv, work, info, relay, token, passwd):
    main.add_command(command)
