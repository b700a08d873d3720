"""Backups and restores, the same for every store. docs/backup.md has the guarantees and the format.

Start at `records.py`, which is what a backup holds, and `blocks.py`, its bytes. `saving.py` makes one from a running
server. `restoring.py` puts one into a store, and `skipping.py` says how far the heads then move.
"""
