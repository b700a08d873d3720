"""IS-04's Query API, by which controllers list resources and follow their changes.

Start at `queries.py`, which decides what a controller is shown. `lists.py` answers once, and `grains.py` goes on.
"""
