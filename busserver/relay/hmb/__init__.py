"""Mirroring a bus of any HMB server: its queues, with their numbers and senders.

The position is each queue's head in the copy. A round asks the source for a few messages before that, and the
destination compares them with its own. So a copy is only ever extended by the source that it is a copy of.

Start at `source.py`, which keeps the sessions. `mirror.py` has each queue's cursor, and stores what comes. `holes.py`
goes back for messages that reach the source late.
"""
