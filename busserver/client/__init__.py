"""The client side of HMB.

The protocol is written once, without I/O, as generators that yield a request to make or a time to
sleep. `synchronous` and `asynchronous` only carry those out.
"""
