"""The operator's requests."""

from busserver.core.errors import Invalid, Unavailable
from busserver.core.names import check_queue
from busserver.web.handler import Handler, Need

from .metrics import Metrics


class MetricsPage(Handler):
    """For Prometheus."""

    metrics: Metrics

    async def get(self) -> None:
        self.set_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.finish(await self.metrics.render())

    head = get


class Health(Handler):
    """200 if the store can commit."""

    needs = Need.NOTHING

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

    head = get


class WhoAmI(Handler):
    """Whom the server takes the caller for."""

    needs = Need.ANY_GRANT

    def get(self) -> None:
        self.send_json({"user": self.caller.name, "admin": self.caller.grants.admin})

    head = get


class BusList(Handler):
    """The buses in which the caller may read anything."""

    needs = Need.ANY_GRANT

    async def get(self) -> None:
        self.send_json({"buses": await self.site.buses.names(self.caller)})

    head = get


class DropQueue(Handler):
    """Only an admin may."""

    async def delete(self, queue: str) -> None:
        await self.bus.drop(check_queue(queue))
        self.set_status(204)


class DropBus(Handler):
    """Only an admin may."""

    async def delete(self) -> None:
        if self.request.path.endswith("/"):  # as a script sends it, when the variable for the queue's name is empty
            raise Invalid("name the queue to drop; to drop the whole bus, leave out the final /")
        self.parameters()
        await self.bus.drop_all()
        self.set_status(204)
