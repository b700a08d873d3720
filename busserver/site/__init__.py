"""What all the interfaces of a server share, whether they speak HTTP or not: settings, users and counters.

Start at `site.py`.
"""
