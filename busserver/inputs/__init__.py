"""Reading users' files: JSON, text, tables and miniSEED, as they arrive and in bounded memory.

Start at `sources.py`, which says what a source of values is. `envelopes.py` makes a message of each value.
"""
