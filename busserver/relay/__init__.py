"""Copying to a bus from another server, for `busserver relay` and for the server's own `[[relay]]`.

What always holds:
- A relay keeps no position that its destination could contradict. It works in *rounds*. Each round reads the position
  from the destination, proves it against the source, and goes on until anything surprises it. Start-up is such a round.
- Sending something again does no harm. A mirror's messages have their source's numbers, and are compared with what has
  those numbers already. A waveform record is stored once. So several relays may make the same copy, with no lock, and
  nothing goes round in a circle.
- A queue that cannot be copied truly is stopped alone, with the reason.

Start at `engine.py`. The two sources are in `hmb/` and `seedlink/`, and what they ask of a bus in `destination/`.
"""
