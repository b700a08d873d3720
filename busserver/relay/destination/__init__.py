"""The bus that a relay copies to.

Start at `requests.py`, which has all that a relay may ask of it. A source asks through `destination.py`. `local.py`
answers, in the server that has the bus, by the rules of `comparing.py`. `remote.py` carries the requests there, and
`older.py` stands in for a server that does not know them.
"""
