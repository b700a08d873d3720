"""The production store: a database for each bus, with a few collections, and a document for each message.

Several servers may share it, and they agree through the database alone. Start at `bus.py`.

All that happens to a queue is one *chain* of documents in `busserver.messages`. Each is a *link*: a
message, or a change that retention or a drop made. Links are numbered without gaps, whatever numbers
the messages have. A link's `_id` is its queue and its number, and it carries the queue's `Summary` as
it is from then on. So the last link alone says all about the queue, and a commit is one ordered insert.

What always holds:
- A server inserts after the last link that it knows. If it is behind, the unique `_id` rejects it.
- It learns of links only from majority-committed data, and each later read includes that data.
- Topic state and spans are derived from the chain later (a *checkpoint*), by any server. A late write of
  them loses to a newer one.
- Links are deleted from the front (*sweeping*), and the last one never is. A writer that is far behind
  finds no `_id` in its way until it runs into the first that is left, so its links are *stale writes*.
  The queue's `swept` in `busserver.ledger` is raised before any link below it is deleted. So after
  each insert and each read, the ledger tells stale writes from true links. No guarantee rests on a clock.

For example: server A knows links up to 5, and is then cut off. Others add links up to 100, retention
passes most of them, and those below 90 are swept. A comes back and inserts link 6, which nothing rejects.
It then reads the ledger, finds `swept` at 90, and so acknowledges nothing. A reader leaves out link 6
for the same reason, and the next sweep deletes it.
"""

from .store import MongoStore

__all__ = ["MongoStore"]
