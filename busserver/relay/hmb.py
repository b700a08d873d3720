"""Copying a bus from an HMB server.

It keeps no file: the destination's head says how far each queue has been copied. Messages go in
order under their own numbers, so a run that was cut off leaves a prefix, and the next goes on from it.
"""

import logging
from collections.abc import Callable
from typing import Any

from busserver.client.following import Following
from busserver.client.messages import Received, batches
from busserver.client.options import OLDEST
from busserver.client.protocol import Publisher, Retries, get_json, open_session
from busserver.client.subscriptions import warn_of_gap
from busserver.client.synchronous import Driver
from busserver.core.messages.bsonio import load_document
from busserver.core.messages.message import Gap, same_fields
from busserver.core.names import ANNOUNCEMENT

log = logging.getLogger(__name__)


class HmbRelay:
    """One run: what it has copied, and the next number in each queue."""

    def __init__(self, source: Driver, target: Driver, patience: float) -> None:
        self.copied = 0
        self.failed: set[str] = set()
        self._source = source
        self._target = target
        self._patience = patience
        self._publisher = Publisher(patience, keep_sender=True)
        self._next: dict[str, int] = {}

    def survey(self) -> int:
        """Take on the source's queues that are new to this run. Returns about how many messages they hold."""
        there = self._source.run(get_json("info", "queue", self._patience))
        here = self._target.run(get_json("info?topics=false", "queue", self._patience))
        total = 0
        for name in sorted(there.keys() - self._next.keys() - self.failed - {ANNOUNCEMENT}):
            source, target = there[name], here.get(name) or self._absent(name)
            head, done = source.get("endseq") or 0, target["endseq"]
            if done > head or (done and not self._is_prefix(name, source, target)):
                self._fail(name, "the destination's queue has, or had, other messages under the same numbers")
            else:
                self._next[name] = done or OLDEST
                total += head - max(done, source.get("startseq") or 0)
        return total

    def _absent(self, name: str) -> dict[str, Any]:
        """A queue that was dropped is not listed, and its numbers are used all the same."""
        answer = self._target.run(open_session({"queue": {name: {"wait": True}}}, Retries(self._patience)))
        return {"endseq": answer["queue"][name]["seq"] or 0, "startseq": None}

    def _is_prefix(self, name: str, source: dict[str, Any], target: dict[str, Any]) -> bool:
        """Whether the destination's last message is the source's, as far as retention lets that be told."""
        seq, found = target["endseq"] - 1, []
        if seq < (source.get("startseq") or 0):
            return True
        if target["startseq"] is None or seq < target["startseq"]:
            return target["startseq"] is not None
        for driver in (self._source, self._target):
            following = Following(name, {"seq": seq, "endseq": seq, "keep": False}, self._patience)
            while not following.ended:
                found += [_fields(item) for item in driver.run(following.receive()) if isinstance(item, Received)]
        return len(found) == 2 and same_fields(*found)

    def _fail(self, name: str, cause: object) -> None:
        log.warning("queue %r is not copied further: %s", name, cause)
        self.failed.add(name)
        self._next.pop(name, None)

    def copy_stored(self, advance: Callable[[int, int], None]) -> None:
        for name in list(self._next):
            following = self._following([name], keep=False)
            while not following.ended and name in self._next:
                count = self._store(self._source.run(following.receive()))
                advance(count, count)

    def follow(self, advance: Callable[[int, int], None]) -> None:
        while True:
            following = self._following(list(self._next), keep=True)
            following.queues[ANNOUNCEMENT] = {"wait": True, "keep": True}
            self._source.run(following.open())
            known = set(self._next)
            self.survey()  # after listening for new queues, so that none falls between the two
            while self._next.keys() == known:
                items = self._source.run(following.receive())
                advance(0, self._store(items))
                if any(_queue(item) == ANNOUNCEMENT for item in items):
                    self.survey()

    def _following(self, names: list[str], keep: bool) -> Following:
        following = Following(names, {"keep": keep}, self._patience)
        for name in names:
            following.queues[name]["seq"] = self._next[name]
        return following

    def _store(self, items: list[Received | Gap]) -> int:
        messages = []
        for item in items:
            if isinstance(item, Gap):
                warn_of_gap(item)
            elif _queue(item) in self._next:
                messages.append(item)
        before = self.copied
        while messages:
            numbers, refusal = self._target.run(self._publisher.send(next(batches(each.raw for each in messages))))
            stored = len(numbers)
            self._next |= {_queue(each): each.fields["seq"] + 1 for each in messages[:stored]}
            self.copied += stored
            if refusal:
                self._fail(_queue(messages[stored]), f"message {messages[stored].fields['seq']}: {refusal}")
            messages = [each for each in messages[stored:] if _queue(each) in self._next]
        return self.copied - before


def _queue(item: Received | Gap) -> str:
    return item.queue if isinstance(item, Gap) else str(item.fields["queue"])


def _fields(received: Received) -> dict[str, Any]:
    return {name: value for name, value in load_document(received.raw).items() if value is not None}
