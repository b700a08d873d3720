"""The ways to use the queues. Each only translates: to append, to state, and to a cursor.

No interface imports another. Each package's `interface.py` lists its routes. Start with `oneliners`, which is
the smallest whole example.
"""
