"""The embedded store: one file, one server, nothing to start.

A commit appends one row to a journal, however many queues it has, and its messages stay in memory.
Later they are *compacted*: each queue's messages become a run, and its state and summary are written once.
Start at `store.py`; `writer.py` has the order of the writes, and `pipeline.py` how they overlap.

What always holds:
- A queue is its row in `queues` and its `runs`, plus its entries in the journal rows above its `filed`.
  Its `Log` in memory is exactly that. Apart from `planned`, it changes only after a transaction has committed.
- A queue's uncompacted messages lie above all its compacted ones, because a filled hole is compacted at once.
- A floor is committed, and the core has heard of it, before anything below it is deleted.
"""

from .store import SqliteStore

__all__ = ["SqliteStore"]
