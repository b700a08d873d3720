"""NMOS on a bus's queues: a resource, a type or an event is the state of the topic that is its id.

Start at `mirror.py`, which follows that state into memory; every answer and grain comes from it.
`interface.py` has the routes, and `queries.py` decides which resources a controller is shown.
The package is not imported unless `--nmos` is given.
"""
