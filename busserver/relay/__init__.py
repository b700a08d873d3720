"""Copying to a bus from another server. It keeps no file: the copy itself says how far it has got.

Start at `hmb.py` for a source that speaks HMB, or at `pulling.py` for SeedLink. Warnings go to the log.
"""
