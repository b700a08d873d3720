"""Relays in the server: those that it runs itself, and the route by which `busserver relay` writes to it.

Start at `interface.py`. The relay itself is in `busserver/relay`.
"""
