"""JSON Schema in shorthand, for declaring routes; and the schemas that several interfaces have in common."""

from typing import Any

Schema = dict[str, Any]
JSON, LINES, BSON, TEXT = "application/json", "application/x-ndjson", "application/bson", "text/plain"
ANYTHING: Schema = {}


class Named(dict[str, Any]):
    """A reference to a schema that the OpenAPI document gives once, by name."""

    def __init__(self, name: str, schema: Schema) -> None:
        super().__init__({"$ref": f"#/components/schemas/{name}"})
        self.name = name
        self.schema = schema


def _typed(type: str, description: str, more: Schema) -> Schema:
    return {"type": type, **({"description": description} if description else {}), **more}


def text(description: str = "", **more: Any) -> Schema:
    return _typed("string", description, more)


def whole(description: str = "", **more: Any) -> Schema:
    return _typed("integer", description, more)


def number(description: str = "", **more: Any) -> Schema:
    return _typed("number", description, more)


def flag(description: str = "", **more: Any) -> Schema:
    return _typed("boolean", description, more)


def array(items: Schema, description: str = "") -> Schema:
    return _typed("array", description, {"items": items})


def mapping(values: Schema, description: str = "") -> Schema:
    return _typed("object", description, {"additionalProperties": values})


def fields(required: Schema, optional: Schema | None = None) -> Schema:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def or_null(schema: Schema) -> Schema:
    return schema | {"type": [schema["type"], "null"]}


def one_or_many(item: Schema) -> Schema:
    return any_of(item, array(item))


def any_of(*choices: Schema) -> Schema:
    return {"anyOf": list(choices)}


TIME = "A time, such as 2026-01-31T12:00:00Z; UTC unless it has an offset"
SEQ = whole("A message's number", minimum=0)
TIMES = {"starttime": or_null(text(TIME)), "endtime": or_null(text(TIME))}
SELECTION = {
    "topics": or_null(array(text(), "Patterns with * and ?; ! in front excludes")),
    "filter": or_null(mapping(ANYTHING, "A MongoDB-style filter on the whole message")),
}
# The same two, as a URL has them.
TIMES_IN_A_URL = {name: text(TIME, examples=["2026-01-31T12:00:00Z"]) for name in TIMES}
SELECTION_IN_A_URL = {
    "topics": text("Patterns with * and ?, and commas between them; ! in front excludes"),
    "filter": text("A MongoDB-style filter, as JSON", examples=['{"data.mag": {"$gte": 5}}']),
}
IDEMPOTENCY_KEY = {"Idempotency-Key": text("A repeat with the same key, URL and body is stored once")}

CONTENT = {"topic": text(), "data": {"description": "Any value; binary goes out as base64"}, **TIMES}
MESSAGE = Named(
    "Message",
    fields(
        {"seq": SEQ, "type": text(), "queue": text()},
        {**CONTENT, "sender": text(), "_arrival": text("When the server took it, if that was asked for")},
    ),
)
NOTICE = Named(
    "Notice",
    fields(
        {"type": text(enum=["HEARTBEAT", "EOF", "GAP", "ERROR", "POSITION"])},
        {
            "gap": fields({"queue": text(), "seq": SEQ, "endseq": SEQ}),
            "restored": flag("The GAP is from a restore: what was published after the backup is lost"),
            "error": text("The cause of an ERROR"),
            "code": text("Its code, as in the header Busserver-Error"),
            "id": text("A POSITION, for Last-Event-ID"),
        },
    ),
)
