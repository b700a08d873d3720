"""Where a client of version 3 goes on in a queue that has been restored.

It has only 24 bits of its number. Those may be of a packet that a restore has lost, and may fit another by chance. So
the time of its last packet decides. In doubt it gets records again, and misses none.
"""

from busserver.core.bus import Bus
from busserver.core.messages.message import Message
from busserver.core.reading.options import retained_with_24_bits
from busserver.core.storage.summary import Summary

_SECONDS = slice(19)  # of a time's text; the client sends no more


async def resuming_point(bus: Bus, queue: str, summary: Summary, bits: int, time: str) -> int:
    time = time[_SECONDS]
    for seq in retained_with_24_bits(bits, summary, summary.head):
        last = await _message(bus, queue, seq - 1)
        # What a restore has lost is older than what has come since, so there a later time is no doubt.
        if last and last.start_time[_SECONDS] <= time and (time <= last.end_time or seq > summary.skips[-1][1]):
            return seq
    for start, _ in reversed(summary.skips):
        last_saved = await _message(bus, queue, start - 1)
        if last_saved and last_saved.start_time[_SECONDS] <= time:
            return start
    return summary.first_seq


async def _message(bus: Bus, queue: str, seq: int) -> Message | None:
    async for run in bus.runs_holding(queue, [seq] if seq >= 0 else []):
        if run.count and run.messages[0].seq == seq:
            return run.messages[0]
    return None
