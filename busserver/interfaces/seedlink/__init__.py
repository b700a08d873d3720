"""SeedLink 3.1 and 4.0 out, and DataLink in: the protocols of seismic networks, each on a TCP port of its own.

A station is a queue, a stream is a topic, and a packet's number is its message's. Start with `seedlink.py`, which is
one client's connection, or with `datalink.py`, which is a feeder's.

The protocols themselves have no I/O: `handshake.py` reads SeedLink's commands, `streams.py` its selectors,
`packets.py` and `info_forms.py` write its answers, and `frames.py` reads and writes DataLink.
"""
