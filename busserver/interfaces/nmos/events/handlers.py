"""The Events API and the events socket."""

from typing import Any

from busserver.core.errors import Invalid, Refusal
from busserver.core.messages.jsonio import dump_json, load_body
from busserver.core.publishing.checking import parsed
from busserver.interfaces.nmos.base import Readable
from busserver.interfaces.nmos.model.checking import shaped
from busserver.interfaces.nmos.model.event_shapes import Health, Subscribe
from busserver.interfaces.nmos.model.rules import EVENTS, STATUS, TYPES
from busserver.interfaces.nmos.model.shapes import tai_now
from busserver.interfaces.nmos.node.advertising import event_sources
from busserver.interfaces.nmos.outbox import MirrorSocket
from busserver.interfaces.nmos.state.entries import MirrorEntry
from busserver.interfaces.nmos.state.notes import is_a_nodes
from busserver.web.sockets import NORMAL, POLICY, TRY_LATER, text_frame

_FRAMES_AT_ONCE = 500


def _with_flow(event: Any, flow_id: str | None) -> Any:
    identity = {name: value for name, value in event["identity"].items() if name != "flow_id"}
    return event | {"identity": identity | ({"flow_id": flow_id} if flow_id else {})}


class Sources(Readable):
    """The event sources, and each one's state and type."""

    async def get(self, id: str | None, part: str | None) -> None:
        if id and part == "type":
            return self.send_encoded((await self.entry(TYPES, id)).json)
        if id and part == "state":
            return self.send_json(_with_flow((await self.entry(EVENTS, id.partition("/")[0])).data, None))
        await self.entries(EVENTS)
        await self.mirror.catch_up([TYPES])
        if id is None:
            return self.send_listing(event_sources(self.mirror))
        parts = [name for name, queue in (("state", EVENTS), ("type", TYPES)) if id in self.mirror.entries[queue]]
        if not parts or id.endswith(STATUS):
            raise self.not_found(id)
        self.send_listing(parts)


class EventsSocket(MirrorSocket[bytes]):
    """IS-07's WebSocket: the state of the sources that a client subscribes to, and then their changes."""

    queue = EVENTS

    async def get(self, id: str) -> None:  # type: ignore[override]
        self.bus.readable(EVENTS)
        if id != self.nmos.node.device_id:
            raise self.not_found(id)
        self._flows: dict[str, str | None] = {}  # the subscribed sources, each with its flow once that is needed
        self._healthy_at = self.site.clock.now()
        await super().get()

    async def serve(self) -> None:
        with self.listening(EVENTS, self._on_event):
            while (deadline := self._healthy_at + self.site.settings.nmos_expiry) > self.site.clock.now():
                events = [self.waiting.popleft() for _ in range(min(len(self.waiting), _FRAMES_AT_ONCE))]
                self.site.delivered += len(events)
                frames = [piece for event in events for piece in text_frame(event)]
                await (self.send(frames) if frames else self.reader.wait_until(deadline))
        self.close(NORMAL, "no health command came in time")

    def _on_event(self, topic: str, before: MirrorEntry | None, after: MirrorEntry | None) -> None:
        if after and (source := topic.removesuffix(STATUS)) in self._flows:
            if is_a_nodes(self.mirror, source):  # the bus has no flow for it
                return self.enqueue(after.json)
            if after.on_the_socket is None:
                flow_id = self._flows[source] = self._flows[source] or self.nmos.node.flow_id(source)
                after.on_the_socket = dump_json(_with_flow(after.data, flow_id))
            self.enqueue(after.on_the_socket)

    async def _command(self, frame: str | bytes) -> Any:
        text = frame.encode() if isinstance(frame, str) else frame
        try:
            return await parsed(
                self.reservation,
                len(text),
                lambda: shaped("command", load_body(text, self.site.settings), Health | Subscribe),
            )
        finally:
            self.reservation.release()

    async def take(self, frame: str | bytes) -> None:
        try:
            command = await self._command(frame)
            if isinstance(command, Health):
                self._healthy_at = self.site.clock.now()
                timing = {"origin_timestamp": command.timestamp, "creation_timestamp": tai_now()}
                return await self.send(text_frame(dump_json({"timing": timing, "message_type": "health"})))
            await self.mirror.catch_up([EVENTS])
        except Refusal as error:  # IS-07 has no message for an error
            return self.close(POLICY if isinstance(error, Invalid) else TRY_LATER, str(error))
        self._flows = dict.fromkeys(command.sources)
        for source in self._flows:
            self._on_event(source, None, self.mirror.entries[EVENTS].get(source))
