"""What the core needs from a store, and the rules that every store applies in a commit.

Start at `store.py`. The stores themselves are in `busserver/stores`.
"""
