"""The bus as an NMOS node, which stands in for the event sources that no other node has registered.

Start at `advertising.py`, which makes its resources. `handlers.py` shows them.
"""
