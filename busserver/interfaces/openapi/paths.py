"""Each route, by the group that it is shown in."""

from .parts import (
    ANYTHING,
    BSON,
    JSON,
    LINES,
    TEXT,
    Part,
    answer,
    array,
    fields,
    flag,
    mapping,
    number,
    one_or_many,
    operation,
    or_null,
    ref,
    text,
    whole,
)
from .schemas import TIME

Paths = dict[str, dict[str, Part]]  # by path, and then by method

PATH_PARAMETERS = {
    "bus": text("A set of queues", pattern="^[A-Za-z0-9_][A-Za-z0-9_-]{0,59}$", examples=["demo"]),
    "queue": text("A queue's name", minLength=1, maxLength=120, examples=["quakes"]),
    "queues": text("Up to 1,000 queues, with commas between them", minLength=1, examples=["quakes,picks"]),
    "topic": text("It may hold /", minLength=1, maxLength=256, examples=["chile"]),
    "group": text("A work group's name", minLength=1, maxLength=120, examples=["resizers"]),
    "sid": text("From /open", minLength=1),
    "seq": whole("Of the last message that was received, or -1", minimum=-1),
}

_KEY = {"Idempotency-Key": text("A repeat with the same key, URL and body is stored once")}
_SELECTION = {
    "topics": text("Patterns with * and ?, and commas between them; ! in front excludes"),
    "filter": text("A MongoDB-style filter, as JSON", examples=['{"data.mag": {"$gte": 5}}']),
}
_TIMES = {name: text(TIME, examples=["2026-01-31T12:00:00Z"]) for name in ("starttime", "endtime")}
_DONE = {204: answer("Done")}


def _json(description: str, schema: Part) -> dict[int, Part]:
    return {200: answer(description, {JSON: schema})}


def _publish(id: str) -> dict[str, Part]:
    query = {
        "type": text("The message's type", default="MSG"),
        **_TIMES,
        "as": text("What the body is, whatever its Content-Type", enum=["text", "form"]),
        "stream": flag("Store each line as it comes"),
        "expect": whole("Store it only if it gets this number; otherwise 409", minimum=0),
    }
    body = {JSON: {"description": "The data"}, LINES: ANYTHING, TEXT: text(), "application/octet-stream": ANYTHING}
    stored = _json("It is stored", ref("Stored"))
    return {
        method: operation(id + suffix, "Publish the body as a message", stored, query=query, headers=_KEY, body=body)
        for method, suffix in (("post", ""), ("put", "ByPut"))
    }


def _jobs(short_form: Part) -> dict[str, Part]:
    """A body that names jobs. What `take` gave may be sent back as it is."""
    return {JSON: one_or_many({"anyOf": [short_form, ref("Job")]}), LINES: ANYTHING}


def _follow(id: str) -> dict[str, Part]:
    query = {
        "seq": whole("Where to start; -1 is the next message, and -2 the latest", default=-1),
        "endseq": whole("The last number to send"),
        **_SELECTION,
        **_TIMES,
        "since": text("By arrival: a time, or how long ago", examples=["10m"]),
        "until": text("By arrival: a time, or how long ago", examples=["1m"]),
        "last": flag("Begin with each topic's latest message"),
        "keep": flag("Wait for new messages", default=True),
        "limit": whole("End after this many messages", minimum=1),
        "heartbeat": number("Seconds of silence before one; 0 for none", minimum=0, default=15),
        "arrival": flag("Add _arrival to each message"),
        "position": flag("Begin with a POSITION notice, and end in good order after an ERROR notice"),
        "lastEventId": text("As the header Last-Event-ID"),
    }
    forms = {LINES: ANYTHING, "text/event-stream": ANYTHING, BSON: ANYTHING}
    answers = {
        200: answer("A Message or a Notice a line, or as Accept asks", forms),
        204: answer("It had ended already"),
    }
    headers = {"Last-Event-ID": text("Go on after this event")}
    return {"get": operation(id, "Follow queues, or replay them", answers, query=query, headers=headers)}


ONE_LINERS: Paths = {
    "/{bus}/pub/{queue}": _publish("publish"),
    "/{bus}/pub/{queue}/{topic}": _publish("publishToTopic"),
    "/{bus}/sub/{queues}": _follow("follow"),
    "/{bus}/sub/{queues}/{topic}": _follow("followTopic"),
    "/{bus}/last/{queue}": {
        "get": operation(
            "getStates",
            "Each topic's latest message",
            {200: answer("By topic", {JSON: mapping(ref("Message")), BSON: ANYTHING})},
            query=_SELECTION,
        )
    },
    "/{bus}/last/{queue}/{topic}": {
        "get": operation(
            "getState", "A topic's latest message", {200: answer("The message", {JSON: ref("Message"), BSON: ANYTHING})}
        ),
        "delete": operation("clearState", "Clear a topic's state", _json("A TOMBSTONE is stored", ref("Stored"))),
    },
}

_LEASE = {"lease": number("Seconds until a job comes again", exclusiveMinimum=0, maximum=43200, default=60)}
_GROUP = answer("The group", {JSON: ref("Group")})
WORK_GROUPS: Paths = {
    "/{bus}/take/{queue}/{group}": {
        "post": operation(
            "take",
            "Wait for jobs",
            {
                200: answer("A Job a line, after a GAP Notice if some were lost", {LINES: ANYTHING, BSON: ANYTHING}),
                204: answer("None came"),
            },
            query={
                "max": whole("Jobs in the answer", minimum=1, maximum=1000, default=1),
                "wait": number("Seconds to wait for the first", minimum=0, maximum=3600, default=30),
                **_LEASE,
                "create": flag("Make the group if it is missing", default=True),
            },
        )
    },
    "/{bus}/ack/{queue}/{group}": {
        "post": operation(
            "ack",
            "These jobs are done",
            _json("How many were unfinished", fields({"acked": whole()})),
            body=_jobs(whole("A job's seq", minimum=0)),
        )
    },
    "/{bus}/nack/{queue}/{group}": {
        "post": operation(
            "nack",
            "These jobs are to come again",
            _json("They will; a stale attempt gets 409", fields({"nacked": whole()})),
            query={
                "delay": number("Seconds before they do", minimum=0, maximum=43200),
                "tried": flag("With false, the attempt does not count", default=True),
            },
            body=_jobs(ref("Nack")),
        )
    },
    "/{bus}/extend/{queue}/{group}": {
        "post": operation(
            "extend",
            "These jobs need more time",
            _json("They have it; a stale attempt gets 409", fields({"extended": whole()})),
            query=_LEASE,
            body=_jobs(ref("Extension")),
        )
    },
    "/{bus}/groups/{queue}/{group}": {
        "put": operation("makeGroup", "Make a group", {200: _GROUP, 201: _GROUP}, body={JSON: ref("GroupSettings")}),
        "get": operation("getGroup", "Describe a group", {200: _GROUP}),
        "delete": operation("deleteGroup", "Remove a group", _DONE),
    },
    "/{bus}/groups": {
        "get": operation(
            "listGroups", "Describe every group", _json("The groups", fields({"groups": array(ref("Group"))}))
        )
    },
}

_BATCH = {200: answer("Messages, in the form of the session's /open", {JSON: ref("Batch"), BSON: ANYTHING})}
_FEATURES = _json("What it can do", ref("Features"))
HMB: Paths = {
    "/{bus}/open": {
        "post": operation(
            "open",
            "Open a session",
            {200: answer("The session, in the form of the request", {JSON: ref("Session"), BSON: ANYTHING})},
            body={JSON: ref("SessionOptions"), BSON: ANYTHING},
        )
    },
    "/{bus}/send/{sid}": {
        "post": operation(
            "send",
            "Publish a batch",
            {204: answer("It is stored")} | _json("The same, with Prefer", fields({"seq": array(or_null(whole()))})),
            headers=_KEY | {"Prefer": text("Asks for the messages' numbers", enum=["return=representation"])},
            body={JSON: {"anyOf": [one_or_many(ref("NewMessage")), mapping(ref("NewMessage"))]}, BSON: ANYTHING},
        )
    },
    "/{bus}/recv/{sid}": {"get": operation("receive", "Wait for messages", _BATCH)},
    "/{bus}/recv/{sid}/{queue}/{seq}": {"get": operation("receiveAfter", "Wait for those after this one", _BATCH)},
    "/{bus}/stream/{sid}": {"get": operation("stream", "Get messages without end", _BATCH)},
    "/{bus}/stream/{sid}/{queue}/{seq}": {"get": operation("streamAfter", "Get all after this one", _BATCH)},
    "/{bus}/info": {
        "get": operation(
            "getInfo",
            "Describe the queues",
            _json("By name", fields({"queue": mapping(ref("Queue"))})),
            query={"topics": flag("List each queue's topics", default=True), "queue": text("Only this one")},
        )
    },
    "/{bus}/status": {"get": operation("getStatus", "Describe the readers", _json("This server's", ref("Status")))},
    "/{bus}/features": {"get": operation("getBusFeatures", "Describe the server", _FEATURES)},
    "/features": {"get": operation("getFeatures", "Describe the server", _FEATURES)},
}

_WINDOW = {**_TIMES, "span": text("The window's length, without starttime", default="10m"), **_SELECTION}
_NO_EXTRA = {501: answer("The server lacks the extra mseed", {TEXT: text()})}
WAVEFORMS: Paths = {
    "/{bus}/waveforms/{queue}": {
        "get": operation(
            "getTraces",
            "Samples of miniSEED, thinned for drawing",
            _json("A trace for each topic", ref("Picture")) | _NO_EXTRA,
            query=_WINDOW | {"width": whole("Columns", minimum=1, maximum=4000, default=1000)},
        )
    },
    "/{bus}/waveforms/{queue}/mseed": {
        "get": operation(
            "getRecords",
            "A window as a miniSEED file",
            {200: answer("Its sound records", {"application/vnd.fdsn.mseed": ANYTHING})} | _NO_EXTRA,
            query=_WINDOW,
        )
    },
    "/{bus}/waveforms/{queue}/headers": {
        "get": operation(
            "getHeaders",
            "Records' decoded headers",
            _json("Of those that are records", fields({"records": array(ref("RecordHeader"))})) | _NO_EXTRA,
            query={"seq": text("Up to 500 numbers, with commas between them", pattern="^[0-9]{1,16}(,[0-9]{1,16})*$")},
        )
    },
}

OPERATIONS: Paths = {
    "/buses": {
        "get": operation(
            "listBuses", "The buses that the caller may read", _json("Their names", fields({"buses": array(text())}))
        )
    },
    "/{bus}/queues/{queue}": {"delete": operation("dropQueue", "Drop a queue; for an admin", _DONE)},
    "/{bus}/queues": {"delete": operation("dropBus", "Drop a whole bus; for an admin", _DONE)},
    "/whoami": {
        "get": operation(
            "whoAmI",
            "Whom the server takes the caller for",
            _json("The caller", fields({"user": or_null(text()), "admin": flag()})),
        )
    },
    "/healthz": {
        "get": operation("checkHealth", "Whether the store can commit", {200: answer("It can", {TEXT: text()})})
    },
    "/metrics": {
        "get": operation(
            "getMetrics", "Figures for Prometheus; for an admin", {200: answer("The figures", {TEXT: text()})}
        )
    },
    "/openapi.json": {"get": operation("getOpenApi", "This document", _json("OpenAPI 3.1", mapping(ANYTHING)))},
}

GROUPS = {
    "One-liners": ONE_LINERS,
    "Work groups": WORK_GROUPS,
    "HMB": HMB,
    "Waveforms": WAVEFORMS,
    "Operations": OPERATIONS,
}
