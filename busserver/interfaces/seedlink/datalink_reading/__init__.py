"""Reading by DataLink, which knows no stations: a client gets one stream of all that its patterns let through.

Start at `commands.py`. `naming.py` has DataLink's names for streams and packets, and `describing.py` its INFO.
"""
