"""The `busserver` command. Each subcommand has a module of its name; start at the one that you want.

A command reads its flags and prints. The work is done in the packages `client`, `inputs`, `relay`, `backup` and
`daemon`.
"""

from importlib import import_module

import click

from busserver._version import __version__

from .loading import loading_modules

_MODULES = {name: name for name in ("backup", "info", "recv", "relay", "restore", "send", "serve", "work")}
_MODULES |= dict.fromkeys(("digest", "passwd", "token"), "credentials")


class _Commands(click.Group):
    """It loads only the command that is run, since the server and the client each take a while to load."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for name in [cmd_name] if cmd_name in _MODULES else _MODULES:  # all, so that click can suggest one
            with loading_modules():
                module = import_module(f".{_MODULES[name]}", __name__)
            self.add_command(getattr(module, name))
        return super().get_command(ctx, cmd_name)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, "-V", "--version", prog_name="busserver", message="%(prog)s %(version)s")
def main() -> None:
    """A message bus that needs nothing but HTTP."""
