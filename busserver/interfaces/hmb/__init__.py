"""HMB, the protocol of httpmsgbus: sessions that hold cursors. docs/hmb.md has the protocol.

Start at `interface.py`. A client opens a session (`opening.py`), and then uses it in `sending.py` and
`receiving.py`.
"""
