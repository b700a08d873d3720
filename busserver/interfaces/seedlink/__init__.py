"""SeedLink 3.1 and 4.0, and DataLink: the protocols of seismic networks, each on TCP ports of its own.

A station is a queue, a stream is a topic, and a packet is a message. Start with `seedlink.py`, which is one client's
connection, or with `datalink.py`, which is a feeder's. `transfer.py` and `resuming.py` find where a client begins, and
`merged/` serves one that has a wildcard.

The protocols themselves have no I/O: `handshake.py` reads SeedLink's commands, `streams.py` its selectors,
`packets.py` and `info_forms.py` write its answers, and `frames.py` reads and writes DataLink.
"""
