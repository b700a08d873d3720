"""The production store: a database for each bus, with a few collections, and a document for each message.

Several servers may share it, and they agree through the database alone. Start at `bus.py`.

All that happens to a queue is one *chain* of documents in `busserver.messages`. Each is a *link*: a
message, or a change that retention or a drop made. Links are numbered without gaps, whatever numbers
the messages have. A link's `_id` is its queue and its number, and it carries the queue's `Summary` as
it is from then on. So the last link alone says all about the queue, and a commit is one ordered insert.

What always holds:
- A server inserts after the last link that it knows. If it is behind, the unique `_id` rejects it.
- It learns of links only from majority-committed data, and each later read includes that data.
- Topic state and spans are derived from the chain later (*settling*), by any server. A late write of
  them loses to a newer one.
- Links are deleted from the front (*sweeping*), and the last one never is. A writer that is far behind
  finds no `_id` in its way until it runs into the first that is left, so its links are *strays*.
  The queue's `swept` in `busserver.ledger` is raised before any link below it is deleted. So after
  each insert and each read, the ledger tells strays from true links. No guarantee rests on a clock.
"""

from .store import MongoStore

__all__ = ["MongoStore"]
