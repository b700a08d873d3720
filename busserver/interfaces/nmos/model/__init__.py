"""What IS-04 and IS-07 allow.

Start at `rules.py`, which says what each queue may hold.
"""
