"""`busserver info`."""

import json
import sys
from typing import Any
from urllib.parse import urlencode

import click

from busserver.client.protocol import BusError, get_json, segment
from busserver.client.synchronous import Driver
from busserver.core.errors import NoSuchQueue, printable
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
_SECONDS = ("pace", "age", "delay")


@client_command
@click.argument("url")
@click.option("--json", "as_json", is_flag=True, help="Print the server's whole answer.")
@click.option("--health", is_flag=True, help="List whether each queue is on time, and why not.")
@click.option("--queue", metavar="NAME", help="With --health: list this queue's topics.")
def info(url: str, as_json: bool, health: bool, queue: str | None, token: str | None, retry_for: float) -> None:
    """List a bus's queues, or a server's buses."""
    if queue is not None and not health:
        raise click.UsageError("--queue needs --health")
    driver, _ = connect(url, token, needs_bus=health)
    if health:
        return _list_health(driver, queue, as_json, retry_for)
    try:
        queues = driver.run(get_json("info", "queue", retry_for))
    except BusError as error:
        if error.status != 404:  # a server has no /info of its own, under a prefix either
            raise
        return _list_buses(driver, as_json, retry_for)
    if not any(each.get("endseq") for each in queues.values()):
        warn("the bus has no queues that you may read; `busserver info` on the server lists its buses")
    _warn_of_relays(driver)
    if as_json:
        click.echo(json.dumps({"queue": queues}, indent=2))
    else:
        _list_queues(queues, _verdicts(driver))


def _verdicts(driver: Driver) -> dict[str, str]:
    """By queue. Another server, or an older one, has none."""
    try:
        return {name: str(each["verdict"]) for name, each in driver.run(get_json("health", "queue", 0)).items()}
    except BusError:
        return {}


def _list_queues(queues: dict[str, Any], verdicts: dict[str, str]) -> None:
    """Scripts count on the columns, so only a terminal gets one for health."""
    header, names = ["QUEUE", *_COLUMNS, "TOPICS"], sorted(queues)
    rows = [_row(name, queues[name]) for name in names]
    if verdicts and sys.stdout.isatty():
        header.append("HEALTH")
        rows = [[*row, printable(verdicts.get(name, "-"))] for name, row in zip(names, rows, strict=True)]
    _print_table(header, rows)
    if faults := sum(verdict not in ("ok", "unknown") for verdict in verdicts.values()):
        warn(f"{faults} of {len(verdicts)} queues {'is' if faults == 1 else 'are'} at fault; --health says why")


def _list_health(driver: Driver, queue: str | None, as_json: bool, retry_for: float) -> None:
    path = "health" if queue is None else "health?" + urlencode({"queue": queue}, errors="surrogateescape")
    try:
        answer = driver.run(get_json(path, None, retry_for))
    except BusError as error:
        if error.status == 404 and error.code != NoSuchQueue.code:
            raise BusError("this server does not judge health, or the URL is not that of a bus") from None
        raise
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    found = answer["queue"]
    if queue is not None:
        if found.get(queue, {}).get("more_topics"):
            warn("the queue has too many topics for each to be judged")
        found = found.get(queue, {}).get("topics", {})
    rows = [
        [
            printable(name),
            printable(each["verdict"]),
            *[_seconds(each[key]) for key in _SECONDS],
            printable(each["reason"]),
        ]
        for name, each in found.items()
    ]
    _print_table(["QUEUE" if queue is None else "TOPIC", "HEALTH", *map(str.upper, _SECONDS), "REASON"], rows)


def _seconds(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}"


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

    words = (header[0], "HEALTH", "REASON")
    table = Table(
        *(Column(name, justify="left" if name in words else "right", overflow="fold") for name in header), box=None
    )
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table)


def _row(name: str, queue: dict[str, Any]) -> list[str]:
    cells = ["-" if queue.get(key) is None else str(queue[key]).partition(".")[0] for key in _COLUMNS.values()]
    return [*map(printable, [name, *cells]), str(len(queue.get("topic") or ()))]
