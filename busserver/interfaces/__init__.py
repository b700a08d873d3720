"""The ways to use the queues. Each only translates: to append, to state, and to a cursor.

No interface imports another. Each package's `interface.py` has its routes, and is the place to start.
`oneliners` is the smallest whole example.
"""
