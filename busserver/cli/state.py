"""`recv --state`: a file with a subscription's position."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from busserver.client.positions import SavedPosition, read_position
from busserver.core.errors import Invalid
from busserver.core.messages.jsonio import dump_json, load_json
from busserver.core.messages.text import to_utf8


class StateFile:
    """`saved` is None if there is no such file yet. Queues that this run does not follow stay in it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            text = to_utf8(path.read_bytes()).strip() if path.exists() else b""
            self.saved: SavedPosition | None = load_json(text) if text else None
            read_position(self.saved if text else {})
        except (Invalid, ValueError):
            raise Invalid(f"{path} is not a state file of `busserver recv`") from None

    def save(self, position: SavedPosition) -> None:
        position = (self.saved or {}) | position
        if position != self.saved:
            draft = self.path.with_name(self.path.name + ".new")
            with open(draft, "wb") as file:
                file.write(dump_json(position) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            self.saved = position


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A first Ctrl-C or SIGTERM waits, so that the state file agrees with what was written. A second does not."""
    caught: list[int] = []

    def catch(number: int, frame: object) -> None:
        if caught:
            raise KeyboardInterrupt
        caught.append(number)

    before = {number: signal.signal(number, catch) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if caught:  # also after an error, which it has probably caused
            signal.raise_signal(caught[0])
