"""miniSEED, the format of seismic waveforms, for the commands and the interfaces that handle it.

Start with `records.py`, which says what message a record becomes. `stored.py` is the way back. `files.py` finds the
records in a file, and `packing.py` writes one again in another version or length. `decoding.py` and `traces.py` are for
drawing. pymseed does the decoding. It is the extra `mseed`, and is loaded when it is first needed.
"""
