"""`busserver send`."""

import os
from typing import Any

import click

from busserver.client.protocol import Publisher
from busserver.client.protocol import encode as encode_fields
from busserver.core.errors import Invalid
from busserver.core.names import check_names
from busserver.inputs.envelopes import Envelope
from busserver.inputs.mseed import Records
from busserver.inputs.sources import JsonSource, Source, TextSource, Warn
from busserver.inputs.tables import Layout, Table

from .remote import client_command, connect, progress
from .sender import Input, Sender

_FORMS = ("text", "lines", "csv", "mseed", "messages")
_A_MESSAGE_A_LINE = (".jsonl", ".ndjson")
# The flags that a form has no use for.
_NOT_WITH = {
    "mseed": ("topic", "type", "encoding", "topic_field", "time_field"),
    "text": ("topic_field", "time_field"),
}


@client_command
@click.argument("url")
@click.argument("arguments", nargs=-1, metavar="QUEUE [FILE]...")
@click.option("--text", is_flag=True, help="A message for each line that is not blank, as a string.")
@click.option("--lines", is_flag=True, help="A message for each line of JSON, an array too.  [default: for .jsonl]")
@click.option("--csv", is_flag=True, help="A message for each row of a table, with the header's names.")
@click.option("--mseed", is_flag=True, help="A message for each miniSEED record. The records name the queues.")
@click.option("--messages", is_flag=True, help="Whole messages, as `recv` prints them. QUEUE may be left out.")
@click.option("--topic", help="The topic of every message.")
@click.option("--topic-field", metavar="NAME", help="The column or field that holds each message's topic.")
@click.option("--time-field", metavar="NAME", help="The column or field that holds each message's time.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read 01/02/2026 there.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, for a table that leaves it open.")
@click.option("--separator", metavar="CHAR", help="A table's separator, or 'tab', if it is not found.")
@click.option(
    "--header-line", type=click.IntRange(1), metavar="N", help="The line of a table's header, if it is not found."
)
@click.option("--type", help="The type of every message.  [default: MSG]")
@click.option("--encoding", help="For files that are not UTF-8, UTF-16 or UTF-32.")
def send(url: str, arguments: tuple[str, ...], token: str | None, retry_for: float, **flags: Any) -> None:
    """Publish from files or standard input, which may be gzipped.

    There is a message for each JSON value, or for each element of a top-level array.
    """
    form = _form(flags)
    queue, files = _queue_and_files(form, arguments)
    if queue is not None:
        check_names(flags["type"] or "MSG", queue, flags["topic"])
    envelope = Envelope(queue, *(flags[name] for name in ("type", "topic", "topic_field", "time_field", "date_order")))

    def encode(value: Any, warn: Warn) -> bytes | None:
        if form == "mseed":
            return encode_fields(value.fields())
        return envelope.copy(value, warn) if form == "messages" else envelope.around(value)

    # A missing file stops it before it begins.
    sizes = [0 if name == "-" else os.path.getsize(name) for name in files]
    driver, _ = connect(url, token)
    publisher = Publisher(retry_for)
    with progress("Stored", sum(sizes) if sizes and all(sizes) else None) as advance:
        sender = Sender(driver, publisher, advance)
        try:
            for name in files or ["-"]:
                sender.send_file(name, lambda input: _source(input, form, flags), encode)
        except KeyboardInterrupt:
            click.echo(f"Interrupted: {sender.outcome()}", err=True)
            raise
    if publisher.repeats:
        click.echo(f"Skipped {publisher.repeats} record(s) that the bus had already.", err=True)


def _form(flags: dict[str, Any]) -> str:
    form, *others = [name for name in _FORMS if flags[name]] or ["json"]
    others += [name for name in _NOT_WITH.get(form, ()) if flags[name]]
    if others and (form, others) != ("lines", ["messages"]):
        raise Invalid(f"--{form} cannot be combined with --{others[0].replace('_', '-')}")
    if form != "csv" and (flags["decimal"] or flags["separator"] or flags["header_line"]):
        raise Invalid("--decimal, --separator and --header-line are for --csv")
    if flags["separator"] in ("tab", r"\t"):
        flags["separator"] = "\t"
    if flags["separator"] and (len(flags["separator"]) > 1 or flags["separator"] in '"\r\n'):
        raise Invalid("--separator: expected one character, or 'tab'")
    if flags["date_order"] and not flags["time_field"]:
        raise Invalid("--date-order is for --time-field")
    return "messages" if flags["messages"] else form


def _queue_and_files(form: str, arguments: tuple[str, ...]) -> tuple[str | None, tuple[str, ...]]:
    first = arguments[0] if arguments else ""
    if form == "mseed" or (form == "messages" and (first in ("", "-") or "/" in first or os.path.isfile(first))):
        return None, arguments
    return first, arguments[1:]


def _source(input: Input, form: str, flags: dict[str, Any]) -> Source:
    match form:
        case "mseed":
            return Records(input.read, input.warn)
        case "text":
            return TextSource(input.read, flags["encoding"], input.warn)
        case "csv":
            return Table(input.read, input.is_ready, Layout(*(flags[name] for name in Layout._fields)), input.warn)
    by_line = form == "lines" or input.name.lower().removesuffix(".gz").endswith(_A_MESSAGE_A_LINE)
    return JsonSource(input.read, flags["encoding"], by_line, input.warn)
