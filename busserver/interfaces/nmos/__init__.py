"""NMOS on a bus's queues: a resource, a type or an event is the state of the topic that is its id.

`Mirror` follows that state into memory, and every answer and grain comes from it. The package uses
only the core's append, state and follow, and is not imported unless `--nmos` is given.
"""
