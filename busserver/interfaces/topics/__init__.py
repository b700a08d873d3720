"""The topic socket: cursors whose positions move on acknowledgement. docs/websocket.md has the protocol."""
