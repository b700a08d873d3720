"""The NMOS queues' state, in memory.

Start at `mirror.py`, which follows the queues and tells its listeners of each change.
"""
