"""`busserver send`."""

import os
import select
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import click

from busserver.client.messages import BATCH_SIZE, Message, document
from busserver.client.protocol import BusError, Publisher
from busserver.client.synchronous import Driver
from busserver.core.errors import Invalid
from busserver.core.limits import KB
from busserver.core.names import check_names

from .mseed import Records
from .remote import client_command, connect, printable, progress
from .sources import Read, Source

_CHUNK = 256 * KB


class _Sender:
    """Gathers messages while more input is ready, and stores them when it is not."""

    def __init__(self, driver: Driver, publisher: Publisher, advance: Callable[[int, int], None]) -> None:
        self._driver = driver
        self._publisher = publisher
        self._advance = advance
        self._documents: list[bytes] = []
        self._places: list[str] = []
        self._size = self._stored = 0

    def send_file(
        self, name: str, open_source: Callable[[Read], Source | Records], encode: Callable[[Any], bytes]
    ) -> None:
        with nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as file:
            self._name = "standard input" if name == "-" else name
            source = open_source(lambda: self._read(file.fileno()))
            for place, encoded in self._encoded(source, encode):
                if self._size + len(encoded) > BATCH_SIZE:
                    self._flush()
                self._documents.append(encoded)
                self._places.append(place)
                self._size += len(encoded)
            self._flush()

    def _encoded(self, source: Source | Records, encode: Callable[[Any], bytes]) -> Iterator[tuple[str, bytes]]:
        try:
            for value in source:
                yield source.place, encode(value)
        except (Invalid, BusError) as error:
            self._flush()
            raise self._failure(source.place, error) from None

    def _read(self, descriptor: int) -> bytes:
        if not select.select([descriptor], [], [], 0)[0]:
            self._flush()
        chunk = os.read(descriptor, _CHUNK)
        self._advance(len(chunk), 0)
        return chunk

    def _flush(self) -> None:
        documents, places = self._documents, self._places
        self._documents, self._places, self._size = [], [], 0
        if not documents:
            return
        try:
            stored, refusal = self._driver.run(self._publisher.send(documents))
        except BusError as error:
            doubt = f", and up to {len(documents)} more may be" if (error.status or 500) >= 500 else ""
            raise self._failure(places[0], error, doubt) from None
        self._stored += stored
        self._advance(0, stored)
        if refusal:
            raise self._failure(places[stored], refusal)

    def _failure(self, place: str, cause: Exception, doubt: str = "") -> click.ClickException:
        before = "1 message was" if self._stored == 1 else f"{self._stored} messages were"
        return click.ClickException(printable(f"{self._name}, {place}: {cause}; {before} stored before it{doubt}"))


@client_command
@click.argument("url")
@click.argument("arguments", nargs=-1, metavar="QUEUE [FILE]...")
@click.option("--text", is_flag=True, help="A message for each line that is not blank.")
@click.option("--mseed", is_flag=True, help="A message for each miniSEED record. The records name the queues.")
@click.option("--topic")
@click.option("--type", "kind", help="[default: MSG]")
@click.option("--encoding", help="For files that are not UTF-8, UTF-16 or UTF-32.")
def send(
    url: str,
    arguments: tuple[str, ...],
    text: bool,
    mseed: bool,
    topic: str | None,
    kind: str | None,
    encoding: str | None,
    token: str | None,
    retry_for: float,
) -> None:
    """Publish from files or standard input.

    There is a message for each JSON value, or for each element of a top-level array.
    """
    if mseed and (text or topic or kind or encoding):
        raise Invalid("--mseed cannot be combined with --text, --topic, --type or --encoding")
    queue, files = (None, arguments) if mseed else (arguments[0] if arguments else "", arguments[1:])
    if queue is not None:
        check_names(kind or "MSG", queue, topic)

    def encode(value: Any) -> bytes:
        if isinstance(value, Message):
            return document(value.queue, value.data, value.topic, value.type, value.starttime, value.endtime)
        return document(queue or "", value, topic, kind or "MSG")

    sizes = [
        0 if name == "-" else os.path.getsize(name) for name in files
    ]  # and a missing file stops it before it begins
    driver, _ = connect(url, token)
    with progress("Stored", sum(sizes) if sizes and all(sizes) else None) as advance:
        sender = _Sender(driver, Publisher(retry_for), advance)
        for name in files or ["-"]:
            sender.send_file(name, Records if mseed else lambda read: Source(read, encoding, text), encode)
