"""From a queue to its readers.

Start at `reader.py`. A `Reader` has a `Subscription` for each of its queues. A subscription is a cursor
over a `Queue`, and takes one `Run` at a time: from the queue's recent messages, or through `loading.py`
from the store. `preparing.py` takes the work on a run that is too long for the event loop.
"""
