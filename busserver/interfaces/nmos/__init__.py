"""NMOS on a bus's queues: a resource, a type or an event is the state of the topic that is its id.

Start at `state/`, which follows that state into memory; every answer and grain comes from it. `model/` says what is
valid. `registry/`, `query/`, `events/` and `node/` are the APIs, whose routes are in `interface.py`. They share
`service.py`, which also does the work between requests.

The package is not imported unless `--nmos` is given.
"""
