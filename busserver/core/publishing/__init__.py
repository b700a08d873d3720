"""From a checked message to a commit, and from a commit to the queues in memory.

Start at `commits.py`. Before it, `budget.py` bounds what is in flight, and `checking.py` gives large bodies turns.
`catalog.py` takes in what the store reports, whichever server wrote it.
"""
