"""Copying waveform records from a SeedLink server.

A station's position is its last packet that was copied. A round asks for that packet again, and trusts the position
only if it comes. If not, the station is read from its oldest record, and the bus keeps one of each.

Start at `source.py`. The rules of that proof are in `resuming.py`, and `link.py` speaks the protocol.
"""
