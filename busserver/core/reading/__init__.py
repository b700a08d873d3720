"""From a queue to its readers.

Start at `following.py`, the loop over a `Reader`. That has a `Subscription` for each of its queues. A subscription is a
cursor over a `Queue`, and takes one `Run` at a time: from the queue's recent messages, or from the store through
`fetching.py` and `loading.py`. `preparing.py` takes the work on a run that is too long for the event loop.

A change goes the other way: the queue finds its `watchers.py`, and their readers get in line in `wakeups.py`.
"""
