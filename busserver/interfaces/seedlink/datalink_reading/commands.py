"""The commands with which a DataLink client reads, and the stream of packets that follows STREAM."""

import re
from typing import cast

from busserver.core.errors import Conflict, Invalid, NotFound, quoted
from busserver.core.messages.message import Message
from busserver.core.publishing.budget import Reservation
from busserver.core.reading.following import Turns
from busserver.core.reading.options import retained_with_24_bits
from busserver.core.storage.store import UNBOUNDED, Bounds
from busserver.core.storage.summary import SMALL_SETBACK_MS, Summary
from busserver.core.tasks import paced
from busserver.core.times import format_time, now_ms
from busserver.core.wildcards import matching_queues

from .. import frames
from ..connections import WRITE_SIZE, Conversation
from ..frames import Frame, next_frame
from ..handshake import SEQ_RANGE_3, StationRequest
from ..info import gathered
from ..merged.merge import Merge
from ..merged.seeking import first_messages
from ..merged.stamps import split_stamp
from ..merged.timeline import OLDEST, Place
from ..transfer import Transfer
from .describing import count_streams, document
from .naming import EPOCH, MICROSECOND, DataLinkFramer, packet_id, pattern_of

READING_COMMANDS = {"POSITION", "MATCH", "REJECT", "READ", "STREAM", "ENDSTREAM", "INFO"}

_LONGEST_HEADER = 3 + 255
_is_number = re.compile(r"-?[0-9]{1,20}").fullmatch


class Reading:
    """One connection's patterns and position."""

    def __init__(self, connection: Conversation) -> None:
        self._connection = connection
        self._timeline = connection.shared.timeline
        self._framer = DataLinkFramer()
        self._place: Place | None = None  # None is wherever the stations are when the stream begins
        self._merge: Merge | None = None  # it outlives ENDSTREAM, so that the next STREAM goes on exactly

    async def answer(self, frame: Frame, reservation: Reservation, may_write: bool) -> bytes:
        """To one of `READING_COMMANDS` but STREAM."""
        survey, limits = self._connection.survey(), self._connection.bus.limits
        match [word.upper() for word in frame.words]:
            case ["MATCH" | "REJECT" as command, *_]:
                pattern = pattern_of(frame.data, limits)
                self._framer = self._framer._replace(**{command.lower(): pattern})
                self._move_to(self._place)
                is_idle = command == "REJECT" and pattern is None
                return frames.ok(0 if is_idle else await count_streams(survey, DataLinkFramer(pattern)))
            case ["POSITION", "SET", "EARLIEST" | "LATEST" as end, *_]:
                return frames.ok(await (self._to_earliest(UNBOUNDED) if end == "EARLIEST" else self._to_latest()))
            case ["POSITION", "SET", id, *time] if len(time) <= 1:
                return frames.ok(await self._to_packet(_number(id), _number(time[0]) if time else 0))
            case ["POSITION", "AFTER", after]:
                return frames.ok(await self._to_earliest(Bounds(start_time=_time(after))))
            case ["READ", id]:
                return await self._read(_number(id))
            case ["INFO", item, *_]:
                in_header = frame.words[2] if len(frame.words) > 2 and not frame.words[2].isdigit() else ""
                pattern = pattern_of(frame.data or in_header.encode(), limits)
                return frames.info(item, await gathered(document(survey, item, pattern, may_write), reservation))
            case ["ENDSTREAM"]:
                return frames.END_OF_STREAM
        raise Invalid(f"{quoted(' '.join(frame.words))} does not have the arguments of {frame.words[0]}")

    def _move_to(self, place: Place | None) -> None:
        self._place = place
        if self._merge:
            self._merge.close()
            self._merge = self._connection.transfer = None

    async def _stations(self, id: int | None = None) -> dict[str, Summary]:
        """Those that the client may see; with `id`, only where that packet can be."""

        def is_wanted(queue: str) -> bool:
            return (id is None or packet_id(queue, id) == id) and self._connection.may_see(queue)

        return self._timeline.summaries(await matching_queues(self._connection.bus, is_wanted))

    async def _to_earliest(self, bounds: Bounds) -> int:
        """Of the packets within the bounds. The stream begins with it."""
        ranges = {queue: range(each.first_seq, each.head) for queue, each in (await self._stations()).items()}
        firsts = await first_messages(self._timeline.bus, ranges, bounds)
        if not firsts and bounds != UNBOUNDED:
            raise NotFound("no packet ends after that time")
        queue = min(firsts, key=lambda queue: firsts[queue].arrival, default=None)
        self._move_to(Place(firsts[queue].arrival) if queue and bounds != UNBOUNDED else OLDEST)
        return packet_id(queue, firsts[queue].seq) if queue else 0

    async def _to_latest(self) -> int:
        """The stream begins after it."""
        stations = {queue: each for queue, each in (await self._stations()).items() if each.count}
        queue = max(stations, key=lambda queue: stations[queue].last_arrival, default=None)
        self._move_to(None)
        await self._begin()
        return packet_id(queue, stations[queue].back_from_head(1)) if queue else 0

    async def _to_packet(self, id: int, arrival_us: int) -> int:
        """The stream begins after it. If it is gone, or was another server's, the time at which it arrived will do."""
        found = await self._find(id)
        if found and (arrival_us <= 0 or found[1].arrival == arrival_us // 1000):
            self._move_to(Place.after(*found))
        elif arrival_us > 0:
            since = self._timeline.setbacks.earliest_after(arrival_us // 1000)
            self._move_to(Place(max(0, since - SMALL_SETBACK_MS)))
        else:
            raise NotFound(f"there is no packet {id}")
        return id

    async def _find(self, id: int) -> tuple[str, Message] | None:
        for queue, summary in (await self._stations(id)).items():
            for seq in retained_with_24_bits(id % SEQ_RANGE_3, summary, summary.head - 1):
                if message := (await first_messages(self._timeline.bus, {queue: range(seq, seq + 1)})).get(queue):
                    return queue, message
        return None

    async def _read(self, id: int) -> bytes:
        found = await self._find(id)
        if not found or not isinstance(packet := DataLinkFramer()(found[0], [found[1]], [])[0], bytes):
            raise NotFound(f"there is no packet {id}")
        self._connection.note_sent(1, [(found[0], len(packet))])
        return packet

    async def _begin(self) -> Merge:
        connection = self._connection
        if self._merge is None:
            merge = Merge(self._timeline, lambda queue: self._framer, connection.admissions.unsent.turn_size)
            transfer = Transfer(4, [StationRequest("*")], connection.may_see, self._timeline)
            began = Place(now_ms())
            try:
                await connection.follow(transfer, merge, self._place)
            except BaseException:
                merge.close()
                raise
            self._merge, self._place = merge, self._place or began
        return self._merge

    async def stream(self, identity: bytes) -> bool:
        """Send packets up to ENDSTREAM. False if the connection is to end. `identity` answers a keep-alive."""
        connection, merge = self._connection, await self._begin()
        async for _ in Turns(merge):
            if packets := merge.next_packets(WRITE_SIZE):
                self._place = Place(split_stamp(packets[-1][0])[0])
                pieces = cast(list[bytes], [piece for _, piece, _ in packets])
                connection.note_sent(len(packets), zip((queue for *_, queue in packets), map(len, pieces), strict=True))
                await connection.send(b"".join(pieces))
                del packets, pieces  # a waiting reader holds no messages
            async for command in paced(iter(self._next_command, None)):
                if command == "BYE":
                    return False
                if command == "ENDSTREAM":
                    return await connection.send(frames.END_OF_STREAM)
                if command == "ID":
                    await connection.send(identity)
            if (
                connection.is_stopped
                or not await connection.send(b"")
                or (connection.input_has_ended and not merge.busy)
            ):
                break
            await connection.add_revealed()
        return False

    def _next_command(self) -> str | None:
        """Of those that come while packets are being sent. Another is an error, as a WRITE must not be lost unseen."""
        input = self._connection.input
        frame, end = next_frame(input, 0)
        if end > _LONGEST_HEADER or (frame and frame.words[0] not in ("ID", "STREAM", "ENDSTREAM", "BYE")):
            raise Conflict("only ID, ENDSTREAM and BYE may follow STREAM")
        if frame is None:
            return None
        self._connection.leave(input[end:])
        return frame.words[0]


def _number(word: str) -> int:
    if not _is_number(word):
        raise Invalid(f"{quoted(word)} is not a whole number")
    return int(word)


def _time(word: str) -> str:
    try:
        return format_time(EPOCH + _number(word) * MICROSECOND)
    except OverflowError:
        raise Invalid(f"{quoted(word)} is not a time in microseconds since 1970") from None
