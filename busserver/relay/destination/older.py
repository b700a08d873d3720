"""A destination that is older than the route `/relay`. Its part is done here, through HMB.

It cannot compare and store in one step, so only one relay may write to a queue there. It takes no skips, and no
messages for holes. A session stands in for the mark: it is lost whenever the server stops.
"""

from collections.abc import AsyncIterator
from typing import Any

from busserver.client.messages import Received, decode
from busserver.client.options import OLDEST
from busserver.client.protocol import BSON, BusError, HttpRequest, encode
from busserver.core.limits import Limits
from busserver.core.messages.intake import Intake
from busserver.core.messages.message import HEARTBEAT, Draft, Message, with_seq
from busserver.core.patterns import Patterns
from busserver.miniseed.records import WAVE, content_of

from ..peer import Peer
from .comparing import SENDER, Diverged, Evidence, by_part, lacking
from .pulling import latest_of_each, position_in
from .requests import Answer, Check, Copy, Holes, Mirror, Positions, Pull, Request, Survey, Topics

_LOOSEST = Limits(max_nesting=100)  # the server applies its own


class OlderServer:
    """For one round."""

    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._sid: str | None = None
        self._intake = Intake(SENDER, _LOOSEST, keep_sender=True)
        self._ends: dict[tuple[str, str], str] = {}  # by queue and stream, the latest end of a stored record

    async def ask(self, request: Request, documents: bytes) -> Answer:
        if self._sid is None and not isinstance(request, Check):
            await self._begin(is_mirror=isinstance(request, Survey))
        match request:
            case Check():
                await self._send([encode({"type": HEARTBEAT})] if self._sid else [])
            case Survey():
                return Answer(copies=await self._copies(request.queues))
            case Mirror():
                return await self._mirror(request, self._intake.bson_batch(documents) if documents else [])
            case Positions():
                return await self._positions(request)
            case Pull():
                return await self._pull(decode(documents))
            case Holes() | Topics():
                pass
        return Answer()

    async def _begin(self, is_mirror: bool) -> None:
        if self._peer.software.startswith("busserver"):
            await self._peer.call(HttpRequest("GET", "../healthz"))  # it waits for an earlier round's last batch
        elif is_mirror:
            raise BusError("TO must be a busserver: other servers replace the senders", 400)
        self._sid = (await self._peer.open({"keep_sender": is_mirror}))["sid"]

    async def _send(self, documents: list[bytes]) -> None:
        if documents:
            await self._peer.call(HttpRequest("POST", f"send/{self._sid}", b"".join(documents), {"Content-Type": BSON}))

    async def _read(self, queues: dict[str, dict[str, Any]]) -> AsyncIterator[Received]:
        if not queues:
            return
        session = await self._peer.open({"queue": {name: each | {"keep": False} for name, each in queues.items()}})
        while True:
            for received in decode(await self._peer.call(HttpRequest("GET", f"recv/{session['sid']}"))):
                if received.fields["type"] == "EOF":
                    return
                if received.fields.get("seq") is not None:
                    yield received

    async def _copies(self, names: list[str]) -> dict[str, Copy]:
        """A queue that was dropped is not listed, and its numbers are used all the same."""
        listed, copies = await self._peer.get_json("info?topics=false", "queue"), {}
        for name in listed.keys() & names:
            head, first_seq, count = (listed[name].get(key) or 0 for key in ("endseq", "startseq", "count"))
            copies[name] = Copy(
                head, first_seq, 0, first_seq, count, (listed[name].get("size") or 0) // (count or 1) + 1
            )
        if absent := {name: {"wait": True} for name in names if name not in listed}:
            for name, opened in (await self._peer.open({"queue": absent}))["queue"].items():
                head = opened["seq"] or 0
                copies[name] = Copy(head, floor=head, dropped=head, first_seq=head)
        return copies

    async def _mirror(self, request: Mirror, drafts: list[Draft]) -> Answer:
        parts, answer, new = by_part(request.parts, drafts), Answer(), []
        copies = await self._copies([part.queue for part in request.parts])
        overlapping = {
            part.queue: {"seq": sent[0].seq, "endseq": sent[-1].seq}
            for part, sent in parts
            if sent and (sent[0].seq or 0) < copies[part.queue].head and copies[part.queue].count
        }
        stored: dict[str, dict[int, Message]] = {part.queue: {} for part in request.parts}
        async for received in self._read(overlapping):
            (draft,) = self._intake.bson_batch(received.raw)
            stored[draft.queue][draft.seq or 0] = draft.numbered(draft.seq or 0, 0)
        for part, sent in parts:
            try:
                missing = lacking(part, sent, copies[part.queue], Evidence(stored[part.queue]))
            except Diverged as error:
                answer.conflicts[part.queue] = str(error)
            else:
                new += [with_seq(draft.body, draft.seq or 0) for draft in missing]
                answer.heads[part.queue] = (missing[-1].seq or 0) + 1 if missing else copies[part.queue].head
        await self._send(new)
        answer.stored = len(new)
        return answer

    async def _positions(self, request: Positions) -> Answer:
        listed, is_selected = await self._peer.get_json("info", "queue"), Patterns(request.stations).match
        names = [name for name in listed if name.startswith(WAVE) and is_selected(name.removeprefix(WAVE))]
        for name in names:
            for topic, times in (listed[name].get("topic") or {}).items():
                self._note_end(name, topic, times.get("endtime") or "")
        states = self._read({name: {"last": True} for name in names})
        marked = [position_in(each.fields, request.server) async for each in states]
        return Answer(positions=latest_of_each(filter(None, marked)))

    def _note_end(self, queue: str, topic: str, end_time: str) -> None:
        self._ends[queue, topic[:-1]] = max(end_time, self._ends.get((queue, topic[:-1]), ""))

    async def _pull(self, records: list[Received]) -> Answer:
        windows: dict[str, list[str]] = {}
        for fields, *_ in records:
            end_time = self._ends.get((fields["queue"], fields["topic"][:-1]), "")
            if fields["starttime"] < end_time or fields["endtime"] <= end_time:
                windows.setdefault(fields["queue"], []).append(fields["starttime"])
        bounds = {name: {"seq": OLDEST, "starttime": min(each), "endtime": max(each)} for name, each in windows.items()}
        new = {_identity(each.fields): each for each in reversed(records)}
        async for stored in self._read(bounds):
            new.pop(_identity(stored.fields), None)
        in_order = [each for each in records if new.get(_identity(each.fields)) is each]
        await self._send([each.raw for each in in_order])
        for fields, *_ in in_order:
            self._note_end(fields["queue"], fields["topic"], fields["endtime"])
        return Answer(stored=len(in_order), repeats=len(records) - len(in_order))


def _identity(fields: dict[str, Any]) -> bytes:
    return content_of(data) if isinstance(data := fields.get("data"), bytes) else b""
