"""Applying retention: deciding, from the queues' summaries, which messages go.

Start at `trimmer.py`. The limits themselves are in `core/retention.py`.
"""
