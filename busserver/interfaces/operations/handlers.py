"""The operator's requests."""

from busserver.core.errors import Invalid, Unavailable
from busserver.core.names import check_queue
from busserver.web.declaring import DONE, Answer, Need, json_answer, operation
from busserver.web.handler import Handler
from busserver.web.schemas import TEXT, array, fields, flag, or_null, text

from .metrics import Metrics


class MetricsPage(Handler):
    """For Prometheus."""

    path = "/metrics"
    metrics: Metrics

    @operation(
        "getMetrics",
        "Gives figures for Prometheus",
        Need.ADMIN,
        {200: Answer("The figures", {TEXT: text()})},
        ignores_unknown=True,
    )
    async def get(self) -> None:
        self.set_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.finish(await self.metrics.render())

    head = get


class Health(Handler):
    """200 if the store can commit."""

    path = "/healthz"

    @operation(
        "checkHealth",
        "Says whether the store can commit",
        Need.NOTHING,
        {200: Answer("It can", {TEXT: text()})},
        ignores_unknown=True,
    )
    async def get(self) -> None:
        try:
            await self.site.buses.check_health()
        except Unavailable:
            if self.site.access.is_open:
                raise
            raise Unavailable("the store cannot commit") from None  # the cause may name hosts
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.set_header("Cache-Control", "no-store")
        self.finish("ok\n")

    head = options = get  # HAProxy checks with OPTIONS


class WhoAmI(Handler):
    """Whom the server takes the caller for."""

    path = "/whoami"

    @operation(
        "whoAmI",
        "Says whom the server takes the caller for",
        Need.ANY_GRANT,
        json_answer("The caller", fields({"user": or_null(text()), "admin": flag()})),
        ignores_unknown=True,
    )
    def get(self) -> None:
        self.send_json({"user": self.caller.name, "admin": self.caller.grants.admin})

    head = get


class BusList(Handler):
    """The buses in which the caller may read anything."""

    path = "/buses"

    @operation(
        "listBuses",
        "Lists the buses that the caller may read",
        Need.ANY_GRANT,
        json_answer("Their names", fields({"buses": array(text())})),
        ignores_unknown=True,
    )
    async def get(self) -> None:
        self.send_json({"buses": await self.site.buses.names(self.caller)})

    head = get


class DropQueue(Handler):
    """It removes the queue's messages and state."""

    path = "/{bus}/queues/{queue}"

    @operation("dropQueue", "Drops a queue", Need.ADMIN, DONE, ignores_unknown=True)
    async def delete(self, queue: str) -> None:
        await self.bus.drop(check_queue(queue))
        self.set_status(204)


class DropBus(Handler):
    """It drops every queue."""

    path = "/{bus}/queues"

    @operation("dropBus", "Drops a whole bus", Need.ADMIN, DONE)
    async def delete(self) -> None:
        if self.request.path.endswith("/"):  # as a script sends it, when the variable for the queue's name is empty
            raise Invalid("name the queue to drop; to drop the whole bus, leave out the final /")
        await self.bus.drop_all()
        self.set_status(204)
