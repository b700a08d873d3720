"""Routes that decode a queue's miniSEED: traces to draw, a window to download, and records' headers.

Start with `handlers.py`. `window.py` is what it does in a thread.
"""
