"""`busserver info`."""

import json
import sys
from typing import Any

import click

from busserver.client.protocol import BusError, get_json, segment
from busserver.client.synchronous import Driver
from busserver.core.errors import printable
from busserver.core.names import ANNOUNCEMENT

from .remote import client_command, connect, warn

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
    """List a bus's queues, or a server's buses."""
    driver, _ = connect(url, token, needs_bus=False)
    try:
        queues = driver.run(get_json("info", "queue", retry_for))
    except BusError as error:
        if error.status != 404:  # a server has no /info of its own, under a prefix either
            raise
        return _list_buses(driver, as_json, retry_for)
    if not any(queue.get("endseq") for queue in queues.values()):
        warn("the bus has no queues that you may read; `busserver info` on the server lists its buses")
    _warn_of_relays(driver)
    if as_json:
        click.echo(json.dumps({"queue": queues}, indent=2))
    else:
        _print_table(["QUEUE", *_COLUMNS, "TOPICS"], [_row(name, queue) for name, queue in sorted(queues.items())])


def _list_buses(driver: Driver, as_json: bool, retry_for: float) -> None:
    try:
        answer = driver.run(get_json("buses", None, retry_for))
    except BusError as error:
        if error.status == 404:
            raise BusError("this server does not list its buses; name one, like http://localhost:8000/demo") from None
        raise
    relays = _relays(driver, "relays")
    if as_json:
        click.echo(json.dumps(answer | {"relays": relays} if relays else answer, indent=2))
        return
    rows = []
    for bus in answer.get("buses", ()):
        queues = driver.run(get_json(f"{segment(bus)}/info?topics=false", "queue", retry_for))
        queues.pop(ANNOUNCEMENT, None)
        totals = [sum(queue[key] for queue in queues.values()) for key in ("count", "size")]
        rows.append([printable(bus), *map(str, (len(queues), *totals))])
    _print_table(["BUS", "QUEUES", "MESSAGES", "BYTES"], rows)
    if relays:
        click.echo()
        _print_table(["RELAY FROM", "TO", "STATE", "LAG", "LAST ERROR"], list(map(_relay_row, relays)))


def _relays(driver: Driver, path: str) -> list[dict[str, Any]]:
    """Only an admin is told of them, and an older server has none."""
    try:
        return list(driver.run(get_json(path, None, 0)).get("relays", ()))
    except BusError:
        return []


def _relay_row(relay: dict[str, Any]) -> list[str]:
    source = " ".join([relay["from"], ",".join(relay["select"])]).strip()
    error = relay["error"] and f"{relay['error']['time'][:19]} {relay['error']['cause']}"
    return list(map(printable, [source, relay["to"], relay["state"], f"{relay['lag']:.1f}", error or "-"]))


def _warn_of_relays(driver: Driver) -> None:
    """Of those to this bus that are in trouble."""
    for relay in _relays(driver, "../relays"):
        if driver.transport.url.endswith(f"/{relay['to']}") and relay["state"] != "following":
            source, _, state, lag, error = _relay_row(relay)
            warn(f"the relay from {source} is {state}, and {lag} s behind; last error: {error}")


def _print_table(header: list[str], rows: list[list[str]]) -> None:
    if not sys.stdout.isatty():
        click.echo("\n".join("\t".join(row) for row in [header, *rows]))
        return
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(
        *(Column(name, justify="left" if name == header[0] else "right", overflow="fold") for name in header), box=None
    )
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table)


def _row(name: str, queue: dict[str, Any]) -> list[str]:
    cells = ["-" if queue.get(key) is None else str(queue[key]).partition(".")[0] for key in _COLUMNS.values()]
    return [*map(printable, [name, *cells]), str(len(queue.get("topic") or ()))]
