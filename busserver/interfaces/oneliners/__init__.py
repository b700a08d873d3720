"""`/pub`, `/sub` and `/last`: append, a cursor that lives as long as the request, and state.

Start at `interface.py`. docs/one-liners.md has the protocol.
"""
