"""What all the interfaces of a server share, whether they speak HTTP or not: settings, users and counters.

Start at `site.py`. `deriving.py` is for an interface that works something out from every message.
"""
