"""The client side of HMB. Start at `synchronous.py`.

The protocol is written once, without I/O, in `protocol.py` and `following.py`, as generators that yield a
request to make or a time to sleep. `synchronous` and `asynchronous` only carry those out. `options.py` reads
the arguments of `subscribe`, `subscriptions.py` has what it returns, and `positions.py` what can be saved of that.
`working.py` and `workers.py` are the same pair for `work`.
"""
