"""From the routes' declarations to the document."""

import re
from collections.abc import Iterator, Mapping

from busserver._version import __version__
from busserver.web.declaring import PATH_PARTS, Answer, Operation, spellings_of
from busserver.web.handler import Handler
from busserver.web.refusals import CODE_HEADER
from busserver.web.schemas import TEXT, Named, Schema, text, whole

_CAUSE = {TEXT: text("One line that names the cause")}
_CODE = {CODE_HEADER: {"schema": text("A stable code for the cause")}}
_REFUSALS = {"4XX": {"$ref": "#/components/responses/Refused"}, "503": {"$ref": "#/components/responses/Later"}}


def operations_of(handler: type[Handler]) -> dict[str, Operation]:
    """By method. HEAD and OPTIONS go without saying."""
    return {method: each for method, each in handler.operations.items() if method and method not in ("HEAD", "OPTIONS")}


def document(server_url: str, handlers: Mapping[str, list[type[Handler]]]) -> Schema:
    """`handlers` are by the title of their interface."""
    paths = {path: item for title, own in handlers.items() for each in own for path, item in _path_items(title, each)}
    return {
        "openapi": "3.1.0",
        "info": {"title": "busserver", "summary": "A message bus that needs nothing but HTTP", "version": __version__},
        "servers": [{"url": server_url}],
        "security": [{}, {"token": []}, {"password": []}, {"tokenInUrl": []}],
        "tags": [{"name": title} for title in handlers],
        "paths": paths,
        "components": {
            "schemas": {each.name: each.schema for each in _named_in(paths)},
            "responses": {
                "Refused": _response(Answer("The request is wrong or not allowed", _CAUSE)) | {"headers": _CODE},
                "Later": _response(Answer("The server cannot do it now. A write may or may not be stored.", _CAUSE))
                | {"headers": _CODE | {"Retry-After": {"schema": whole("Seconds")}}},
            },
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer"},
                "password": {"type": "http", "scheme": "basic"},
                "tokenInUrl": {"type": "apiKey", "in": "query", "name": "access_token", "description": "Only for GET"},
            },
        },
    }


def _path_items(title: str, handler: type[Handler]) -> Iterator[tuple[str, Schema]]:
    for index, path in enumerate(spellings_of(handler.path)):
        parts = {name: PATH_PARTS[name] for name in re.findall(r"{(\w+)}", path)}
        item: Schema = {"parameters": [each | {"required": True} for each in _parameters("path", parts)]}
        for method, operation in operations_of(handler).items():
            item[method.lower()] = {
                "tags": [title],
                "operationId": operation.ids.split()[index],
                "summary": operation.summary,
                "description": f"It needs {operation.needs.value}.",
                "parameters": _parameters("query", operation.query) + _parameters("header", operation.headers),
                **({"requestBody": _content(operation.body)} if operation.body else {}),
                "responses": {str(status): _response(each) for status, each in operation.answers.items()} | _REFUSALS,
            }
        yield path, item


def _parameters(place: str, schemas: Mapping[str, Schema]) -> list[Schema]:
    return [
        {"name": name, "in": place, "description": schema["description"], "schema": schema}
        for name, schema in schemas.items()
    ]


def _response(answer: Answer) -> Schema:
    return {"description": answer.description, **(_content(answer.bodies) if answer.bodies else {})}


def _content(schemas: Mapping[str, Schema]) -> Schema:
    return {"content": {media: {"schema": schema} if schema else {} for media, schema in schemas.items()}}


def _named_in(value: object) -> Iterator[Named]:
    if isinstance(value, Named):
        yield value
        value = value.schema
    for inner in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _named_in(inner)
