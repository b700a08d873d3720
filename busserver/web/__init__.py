"""What the HTTP interfaces share. A handler parses, calls the core, and writes.

Start at `handler.py`, the base of every route. `upload.py`, `following.py` and `sockets.py` extend it for
bodies, for long responses and for WebSockets. `connections/` speaks HTTP beneath them all, and `router.py`
picks the handler.
"""
