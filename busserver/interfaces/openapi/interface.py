"""Serving the document."""

from busserver.site.site import Site
from busserver.web.declaring import Need, json_answer, operation
from busserver.web.handler import Handler
from busserver.web.interface import Interface, Route, declared
from busserver.web.schemas import ANYTHING, mapping

from .document import document


class Document(Handler):
    """It tells nothing of this server's data, so it needs no credentials."""

    path = "/openapi.json"
    handlers: dict[str, list[type[Handler]]]

    @operation(
        "getOpenApi",
        "Describes these routes",
        Need.NOTHING,
        json_answer("OpenAPI 3.1", mapping(ANYTHING)),
        ignores_unknown=True,
    )
    def get(self) -> None:
        settings = self.site.settings
        self.send_json(document(settings.public_url or settings.prefix or "/", self.handlers))

    head = get


class OpenApi(Interface):
    """It describes the routes of the interfaces that have a title."""

    def __init__(self, site: Site, others: list[Interface]) -> None:
        super().__init__(site)
        self.handlers = {each.title: [route.handler for route in each.routes()] for each in others if each.title}
        self.handlers["Operations"].append(Document)

    def routes(self) -> list[Route]:
        return declared(Document, handlers=self.handlers)
