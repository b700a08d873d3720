"""Selecting from a run, and converting what is selected, where that would hold the event loop too long."""

from functools import partial

from busserver.core.errors import quoted
from busserver.core.limits import MB, Limits, past_limit
from busserver.core.messages.message import Message
from busserver.core.selection.selector import Selector
from busserver.core.steps import OutOfSteps, allowing
from busserver.core.threads import FairQueue

from .run import Run

# At worst, converting this much between JSON and BSON takes a twentieth of a second.
_CONVERTED_AT_ONCE = 1 * MB
_AT_ONCE = 2  # so that one account never holds up the rest


def selected_at_once(run: Run, selector: Selector, own_sender: str | None, as_bson: bool | None) -> Run | None:
    """What a reader gets of the run, or None if a `Preparer` must see to it first."""
    try:
        selected = run.selected(selector, own_sender)
    except OutOfSteps:
        return None
    if selected.size <= _CONVERTED_AT_ONCE:
        return selected
    return selected if sum(len(each.body) for each in _to_convert(selected, as_bson)) <= _CONVERTED_AT_ONCE else None


def _to_convert(run: Run, as_bson: bool | None) -> list[Message]:
    if as_bson is None or (as_bson and run.packed):
        return []
    return [each for each in run.messages if each.is_bson != as_bson and each.converted is None]


class Preparer:
    """The hub owns it. Its results stay in the run and its messages, where all their readers find them."""

    def __init__(self, limits: Limits) -> None:
        self._max_steps = limits.max_filter_steps
        self._turns = FairQueue(_AT_ONCE)

    async def selected(self, account: str, run: Run, selector: Selector, as_bson: bool | None) -> list[Message]:
        """Ready to be asked for that format, if one is named. Raises `TooCostly`."""
        messages: list[Message] = []
        while (selected := selected_at_once(run, selector, None, as_bson)) is None:
            part = await self.prepare(account, run, selector, as_bson)
            messages += part.selected(selector, None).messages
            run = Run(run.messages[part.count :], part.stop_seq, run.stop_seq)
        return messages + selected.messages

    async def prepare(self, account: str, run: Run, selector: Selector, as_bson: bool | None) -> Run:
        """The run, or its part before a message that is too costly, which is now quick to select from.

        Raises `TooCostly` if that message is the first.
        """
        return await self._turns.run(account, partial(self._prepare, run, selector, as_bson))

    def _prepare(self, run: Run, selector: Selector, as_bson: bool | None) -> Run:
        if selector.key is not None and not run.has_shared(selector.key):
            run = self._select(run, selector)
        for message in _to_convert(run.selected(selector, None), as_bson):
            message.bson() if as_bson else message.json()
        return run

    def _select(self, run: Run, selector: Selector) -> Run:
        selected: list[Message] = []
        for index, message in enumerate(run.messages):
            try:
                selected += allowing(self._max_steps, partial(selector.select, [message]))
            except OutOfSteps:
                if not index:
                    raise past_limit(
                        "max_filter_steps",
                        f"filter: it takes more than {self._max_steps} steps on message {message.seq} of "
                        f"{quoted(message.document().get('queue'))}",
                    ) from None
                run = Run(run.messages[:index], run.start_seq, message.seq)
                break
        run.shared(selector.key, lambda part: Run(selected, part.start_seq, part.stop_seq))
        return run
