"""Many stations as one stream, for a client that keeps a single position: that of its last packet.

Each station has its own numbers, so no number says how far the others have got. The order of arrival does:

- Packets go out in the order in which their records arrived at the bus. So when a client has a packet, it has all
  that arrived before it.
- To resume is to find when that packet arrived, and to begin each station with its first record from then on.
- What arrived in the same millisecond may come again. In a cluster, so may the five seconds before.

Start at `merge.py`, which keeps that order. `timeline.py` turns an arrival into each station's number, by the
searches in `seeking.py`. `stamps.py` puts an arrival into a packet's number.
"""
