"""Work groups: each message of a queue goes to one of a group's workers at a time, until one acknowledges it.

Start with `state.py`, which is all that a group knows, and its rules. `group.py` changes that state for requests, and
stores each change with a conditional append before it answers. So no lock is needed: of two servers that act on the
same state, one's append fails, and it looks again.

`dealing.py` finds the jobs for a take, `journal.py` stores and loads the state, and `dead.py` moves a job that has
failed too often to the dead queue.
"""
