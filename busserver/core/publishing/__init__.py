"""From a checked message to a commit, and from a commit to the queues in memory.

Start at `commits.py`. `catalog.py` takes in what the store reports, whichever server wrote it.
"""
