"""One running server. It is the only package that knows every interface and store.

Start at `server.py`. `process.py` is what `busserver serve` calls.
"""
