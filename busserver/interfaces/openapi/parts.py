"""Shorthand for the parts of an OpenAPI document."""

from typing import Any

Part = dict[str, Any]

JSON, LINES, BSON, TEXT = "application/json", "application/x-ndjson", "application/bson", "text/plain"
ANYTHING: Part = {}


def ref(name: str) -> Part:
    return {"$ref": f"#/components/schemas/{name}"}


def _typed(type: str, description: str, more: Part) -> Part:
    return {"type": type, **({"description": description} if description else {}), **more}


def text(description: str = "", **more: Any) -> Part:
    return _typed("string", description, more)


def whole(description: str = "", **more: Any) -> Part:
    return _typed("integer", description, more)


def number(description: str = "", **more: Any) -> Part:
    return _typed("number", description, more)


def flag(description: str = "", **more: Any) -> Part:
    return _typed("boolean", description, more)


def array(items: Part, description: str = "") -> Part:
    return _typed("array", description, {"items": items})


def mapping(values: Part, description: str = "") -> Part:
    return _typed("object", description, {"additionalProperties": values})


def fields(required: Part, optional: Part | None = None) -> Part:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def or_null(schema: Part) -> Part:
    return schema | {"type": [schema["type"], "null"]}


def one_or_many(item: Part) -> Part:
    return {"anyOf": [item, array(item)]}


def content(schemas: dict[str, Part]) -> Part:
    """By media type. BSON and streams have no schema."""
    return {"content": {media: {"schema": schema} if schema else {} for media, schema in schemas.items()}}


def answer(description: str, schemas: dict[str, Part] | None = None) -> Part:
    return {"description": description, **(content(schemas) if schemas else {})}


def operation(
    id: str,
    summary: str,
    answers: dict[int, Part],
    *,
    query: dict[str, Part] | None = None,
    headers: dict[str, Part] | None = None,
    body: dict[str, Part] | None = None,
) -> Part:
    """Any request may also be refused, so `answers` has only what is special to this one."""
    parameters = [
        {"name": name, "in": place, "description": schema["description"], "schema": schema}
        for place, schemas in (("query", query), ("header", headers))
        for name, schema in (schemas or {}).items()
    ]
    refusals = {
        status: {"$ref": f"#/components/responses/{name}"} for status, name in (("4XX", "Refused"), ("503", "Later"))
    }
    return {
        "operationId": id,
        "summary": summary,
        "parameters": parameters,
        **({"requestBody": content(body)} if body else {}),
        "responses": {str(status): each for status, each in answers.items()} | refusals,
    }
