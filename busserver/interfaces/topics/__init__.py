"""The topic socket: cursors whose positions move on acknowledgement. docs/websocket.md has the protocol.

Start at `handler.py`, which takes the client's commands. `session.py` decides what is sent.
"""
