"""Storing what `send` reads, and saying how far it got."""

import os
import select
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import click

from busserver.client.messages import BATCH_SIZE
from busserver.client.protocol import BusError, Publisher
from busserver.client.synchronous import Driver
from busserver.core.errors import Invalid, printable
from busserver.core.limits import KB
from busserver.inputs.sources import Read, Source, Warn, unpacked

from .remote import warn

_CHUNK = 256 * KB


class Input(NamedTuple):
    """One file, or standard input."""

    name: str
    read: Read
    is_ready: Callable[[], bool]  # more can be read without waiting
    warn: Warn


Encode = Callable[[Any, Warn], bytes | None]


class Sender:
    """Gathers messages while more input is ready, and stores them when it is not."""

    def __init__(self, driver: Driver, publisher: Publisher, advance: Callable[[int, int], None]) -> None:
        self._driver = driver
        self._publisher = publisher
        self._advance = advance
        self._documents: list[bytes] = []
        self._places: list[str] = []
        self._size = self._stored = self._in_doubt = 0

    def send_file(self, name: str, open_source: Callable[[Input], Source], encode: Encode) -> None:
        with nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as file:
            self._name, self._descriptor = "standard input" if name == "-" else name, file.fileno()
            source = open_source(Input(name, unpacked(self._read), self._is_ready, self._warn))
            for place, encoded in self._encoded(source, encode):
                if self._size + len(encoded) > BATCH_SIZE:
                    self._flush()
                self._documents.append(encoded)
                self._places.append(place)
                self._size += len(encoded)
            self._flush()

    def _encoded(self, source: Source, encode: Encode) -> Iterator[tuple[str, bytes]]:
        try:
            for value in source:
                if (encoded := encode(value, self._warn)) is not None:
                    yield source.place, encoded
        except (Invalid, BusError) as error:
            self._flush()
            raise self._failure(source.place, error) from None

    def _warn(self, text: str) -> None:
        warn(f"{self._name}{',' if text.startswith('line ') else ':'} {text}")

    def _is_ready(self) -> bool:
        return bool(select.select([self._descriptor], [], [], 0)[0])

    def _read(self) -> bytes:
        if not self._is_ready():
            self._flush()
        chunk = os.read(self._descriptor, _CHUNK)
        self._advance(len(chunk), 0)
        return chunk

    def _flush(self) -> None:
        documents, places = self._documents, self._places
        self._documents, self._places, self._size, self._in_doubt = [], [], 0, len(documents)
        if not documents:
            return
        try:
            numbers, refusal = self._driver.run(self._publisher.send(documents))
        except BusError as error:
            self._in_doubt *= (error.status or 500) >= 500
            raise self._failure(places[0], error) from None
        self._stored, self._in_doubt = self._stored + len(numbers), 0
        self._advance(0, len(numbers))
        if refusal:
            raise self._failure(places[len(numbers)], refusal)

    def outcome(self, when: str = "") -> str:
        stored = "1 message was" if self._stored == 1 else f"{self._stored} messages were"
        return f"{stored} stored{when}" + (f", and up to {self._in_doubt} more may be" if self._in_doubt else "")

    def _failure(self, place: str, cause: Exception) -> click.ClickException:
        return click.ClickException(printable(f"{self._name}, {place}: {cause}; {self.outcome(' before it')}"))
