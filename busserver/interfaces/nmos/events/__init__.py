"""IS-07's Events API and its socket. Start at `handlers.py`."""
