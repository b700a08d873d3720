"""FDSN web services, by which seismologists ask for the past: dataselect gives records, and availability their times.

Start with `handlers.py`. `requests.py` reads a request, and `selecting.py` finds its channels in the index, which
`index.py` keeps up to date and `spans.py` defines. `dataselect.py` then reads the records in time order, while
`availability.py` makes rows for `tables.py` to write. `wadl.py` describes both services, and `digest.py` is how their
clients sign in.
"""
