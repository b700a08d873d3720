"""`GET /relays`, and `POST /{bus}/relay`."""

import msgspec

from busserver.core.grants import refusal
from busserver.relay.destination import local
from busserver.relay.destination.requests import unpack
from busserver.relay.status import STATES
from busserver.web.declaring import Need, json_answer, operation
from busserver.web.handler import Handler
from busserver.web.schemas import ANYTHING, JSON, Named, array, fields, mapping, number, or_null, text, whole
from busserver.web.upload import Upload

from .running import RunningRelays

RELAY = Named(
    "Relay",
    fields(
        {
            "from": text("The source, without credentials"),
            "to": text("The bus"),
            "select": array(text()),
            "state": text(enum=list(STATES)),
            "since": text("When it last began to work, or to wait"),
            "lag": number("Seconds that the copy is behind"),
            "behind": or_null(whole("Messages that an HMB source is known to have, and that are not copied yet")),
            "copied": whole("Messages, since it was started"),
            "repeats": whole("Records that the bus had already"),
            "error": or_null(fields({"time": text(), "cause": text()})),
            "stopped": mapping(text(), "By queue, why it is not copied further"),
            "gap_count": whole(),
            "gaps": array(fields({"queue": text(), "time": text(), "cause": text()}), "The latest"),
        }
    ),
)


class RelayList(Handler):
    """Those that this server runs."""

    path = "/relays"
    running: RunningRelays

    @operation(
        "listRelays",
        "Describes the relays that the server runs",
        Need.ADMIN,
        json_answer("In the order of the settings", fields({"relays": array(RELAY)})),
    )
    def get(self) -> None:
        self.send_json({"relays": self.running.describe()})

    head = get


class RelayRequest(Upload):
    """`relay/destination/requests.py` has the requests."""

    path = "/{bus}/relay"

    @operation(
        "relay",
        "Takes a request of `busserver relay`",
        Need.BUS_GRANT,
        json_answer("Its answer", mapping(ANYTHING)),
        body={"application/octet-stream": ANYTHING},
    )
    async def post(self) -> None:
        if not self.caller.grants.writes_in(self.bus.name):
            raise refusal(self.caller, "write to this bus")
        request, documents = unpack(await self.body())
        own = self.site.buses.own(self.bus.name).charged_to(self.bus.account)
        answer = await local.answer(self.bus, own, self.reservation, request, documents)
        self.set_header("Content-Type", JSON)
        self.finish(msgspec.json.encode(answer) + b"\n")
