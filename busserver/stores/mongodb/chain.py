"""One queue's chain, as far as this server knows it."""

from busserver.core.messages.message import Message
from busserver.core.names import QueueId
from busserver.core.storage.summary import NEVER_WRITTEN, Summary
from busserver.stores.digest import Digest

from .connection import Document

LINK_DIGITS = 19


class Chain:
    """Its bus has one for every queue that has a link.

    `next_link`, `checkpointed`, `swept`, `maintained` and `digested` are numbers of links, and only rise. A chain is
    unmaintained from when it gets a link until the checkpoint and the sweep that this calls for are done.
    """

    __slots__ = (
        "__weakref__", "announced", "checkpointed", "digest", "digest_has_fills", "digested", "id", "is_ours",
        "maintained", "next_link", "summary", "swept", "swept_as_of", "unmaintained_link",
        "unmaintained_since", "unmaintained_size",
    )  # fmt: skip

    def __init__(self, id: QueueId, base_link: int) -> None:
        self.id = id
        self.summary = NEVER_WRITTEN  # as the last link has it
        self.start_at(base_link)

    def start_at(self, base_link: int) -> None:
        self.next_link = base_link
        # These four are the queue's document in the ledger, where two are stored as `settled` and `tidied`.
        self.checkpointed = base_link  # the state and the spans cover every link below this
        self.swept = base_link  # the links below this may be gone, or be stale writes
        self.maintained = base_link  # maintenance has done all that the links below this call for
        self.announced = -1  # the queue's `dropped` when it was last announced
        self.digest = Digest()  # of at least the links from `checkpointed` up to `digested`
        self.digested = base_link
        self.digest_has_fills = False  # if so, the written state of one of its topics may be newer
        self.swept_as_of = NEVER_WRITTEN  # the summary that this server last finished its maintenance for
        self.restart_maintenance_delay(0.0)  # it begins with the next link

    def restart_maintenance_delay(self, now: float) -> None:
        self.unmaintained_since = now
        self.unmaintained_link = self.next_link
        self.unmaintained_size = 0  # the bytes that have been added or hidden since
        self.is_ours = False  # this server has added a link since

    def link_id(self, link: int) -> str:
        """No queue has a / in its name, so one queue's ids lie together, in order."""
        return f"{self.id.name}/{link:0{LINK_DIGITS}}"

    def links(self, start_link: int, stop_link: int = 10**LINK_DIGITS - 1) -> Document:
        """A query for these."""
        return {"_id": {"$gte": self.link_id(start_link), "$lt": self.link_id(stop_link)}}

    @property
    def is_unannounced(self) -> bool:
        return self.announced < self.summary.dropped < self.summary.head and self.id.announced

    def take_ledger(self, entry: Document) -> None:
        self.checkpointed = max(self.checkpointed, int(entry.get("settled", 0)))
        self.swept = max(self.swept, int(entry.get("swept", 0)))
        self.maintained = max(self.maintained, int(entry.get("tidied", 0)))
        self.announced = max(self.announced, int(entry.get("announced", -1)))
        if self.checkpointed > self.digested:
            self.digest, self.digested, self.digest_has_fills = Digest(), self.checkpointed, False

    def advance(self, next_link: int, summary: Summary) -> None:
        if summary.dropped > self.summary.dropped:
            self.digest.forget_below(summary.dropped)
        self.unmaintained_size += abs(summary.size - self.summary.size)
        self.next_link, self.summary = next_link, summary

    def add_to_digest(self, messages: list[Message], next_link: int, has_fills: bool) -> None:
        """These are the messages from `digested` up to `next_link`, in order of number."""
        if messages and messages[0].seq < self.summary.dropped:
            messages = [message for message in messages if message.seq >= self.summary.dropped]
        self.digest.add(messages, self.summary)
        self.digested = next_link
        self.digest_has_fills |= has_fills


def split_id(id: str) -> tuple[str, int]:
    """A link's queue and number."""
    return id[: -LINK_DIGITS - 1], int(id[-LINK_DIGITS:])
