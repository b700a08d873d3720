"""`busserver info`."""

import json
import sys
from typing import Any

import click

from busserver.client.protocol import get_json

from .remote import client_command, connect, printable

_COLUMNS = {
    "FIRST": "startseq",
    "NEXT": "endseq",
    "MESSAGES": "count",
    "BYTES": "size",
    "START": "starttime",
    "END": "endtime",
}


@client_command
@click.argument("url")
@click.option("--json", "as_json", is_flag=True, help="Print the server's whole answer.")
def info(url: str, as_json: bool, token: str | None, retry_for: float) -> None:
    """List a bus's queues."""
    queues = connect(url, token)[0].run(get_json("info", "queue", retry_for))
    if as_json:
        click.echo(json.dumps({"queue": queues}, indent=2))
        return
    header, rows = ["QUEUE", *_COLUMNS, "TOPICS"], [_row(name, queue) for name, queue in sorted(queues.items())]
    if not sys.stdout.isatty():
        click.echo("\n".join("\t".join(row) for row in [header, *rows]))
        return
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(
        *(Column(name, justify="left" if name == "QUEUE" else "right", overflow="fold") for name in header), box=None
    )
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table)


def _row(name: str, queue: dict[str, Any]) -> list[str]:
    cells = ["-" if queue.get(key) is None else str(queue[key]).partition(".")[0] for key in _COLUMNS.values()]
    return [*map(printable, [name, *cells]), str(len(queue.get("topic") or ()))]
