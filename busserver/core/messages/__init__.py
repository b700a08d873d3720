"""A message, its two formats, and the checks that it passes on its way in.

Start at `message.py`, and then `intake.py`.
"""
