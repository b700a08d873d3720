"""The production store: a database per bus, a collection per queue, a document per message.

What always holds:
- The collection is the truth. A message is stored by one insert, with no transaction.
- The inserts at a queue's head form a chain: each claims, as its `_id`, the head that its writer
  saw. So the unique index rejects a writer that is behind, even across a jump in the numbers.
- A head is only ever learned from majority-committed data, and every later read includes that data.
- Sizes, topic state and spans are derived from the collection later (`settling`), by any server.
  Retention never passes what has not been settled.
- Retention first raises the floor, which hides messages, and deletes them a little later.
"""

from .store import MongoStore

__all__ = ["MongoStore"]
