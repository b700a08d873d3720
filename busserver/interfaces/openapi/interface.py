"""Putting the document together, and serving it."""

import re

from busserver._version import __version__
from busserver.web.handler import Handler, Need
from busserver.web.interface import Interface, Route

from .parts import TEXT, Part, answer, text, whole
from .paths import GROUPS, PATH_PARAMETERS
from .schemas import SCHEMAS

_CAUSE = {TEXT: text("One line that names the cause")}


def _path_item(path: str, group: str, operations: dict[str, Part]) -> Part:
    parameters = [
        {
            "name": name,
            "in": "path",
            "required": True,
            "description": (schema := PATH_PARAMETERS[name])["description"],
            "schema": schema,
        }
        for name in re.findall(r"{(\w+)}", path)
    ]
    return {"parameters": parameters} | {method: {"tags": [group]} | each for method, each in operations.items()}


def document(server_url: str) -> Part:
    return {
        "openapi": "3.1.0",
        "info": {"title": "busserver", "summary": "A message bus that needs nothing but HTTP", "version": __version__},
        "servers": [{"url": server_url}],
        "security": [{}, {"token": []}, {"password": []}, {"tokenInUrl": []}],
        "tags": [{"name": group} for group in GROUPS],
        "paths": {
            path: _path_item(path, group, each) for group, paths in GROUPS.items() for path, each in paths.items()
        },
        "components": {
            "schemas": SCHEMAS,
            "responses": {
                "Refused": answer("The request is wrong or not allowed", _CAUSE),
                "Later": answer("The server cannot do it now. A write may or may not be stored.", _CAUSE)
                | {"headers": {"Retry-After": {"schema": whole("Seconds")}}},
            },
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer"},
                "password": {"type": "http", "scheme": "basic"},
                "tokenInUrl": {"type": "apiKey", "in": "query", "name": "access_token", "description": "Only for GET"},
            },
        },
    }


class Document(Handler):
    """It tells nothing of this server's data, so it needs no credentials."""

    needs = Need.NOTHING

    def get(self) -> None:
        settings = self.site.settings
        self.send_json(document(settings.public_url or settings.prefix or "/"))

    head = get


class OpenApi(Interface):
    """It keeps nothing between requests."""

    def routes(self) -> list[Route]:
        return [Route(r"/openapi\.json", Document)]
