"""One running server. It and `cli` are the only packages that know every interface and store.

Start at `server.py`. `process.py` is what `busserver serve` calls.
"""
