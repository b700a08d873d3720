"""The JSON that goes in and comes out."""

from .parts import ANYTHING, Part, array, fields, flag, mapping, number, or_null, ref, text, whole

TIME = "A time, such as 2026-01-31T12:00:00Z; UTC unless it has an offset"
_SEQ = whole("A message's number", minimum=0)
_TIMES = {"starttime": or_null(text(TIME)), "endtime": or_null(text(TIME))}
_SELECTION = {
    "topics": or_null(array(text(), "Patterns with * and ?; ! in front excludes")),
    "filter": or_null(mapping(ANYTHING, "A MongoDB-style filter on the whole message")),
}
_CONTENT = {"topic": text(), "data": {"description": "Any value; binary goes out as base64"}, **_TIMES}
_QUEUE_OPTIONS = {
    "seq": whole("Where to start; -1 is the next message, and -2 the latest", default=-1),
    "endseq": whole("The last number wanted"),
    **_SELECTION,
    **_TIMES,
    "keep": flag("Wait for new messages", default=True),
    "qlen": whole("Skip ahead, to stay this close to the last message"),
    "oowait": number("Seconds to wait at a missing number"),
    "seedlink": flag("seq has only its low 24 bits"),
    "wait": flag("Open a queue that does not exist yet"),
    "since": text("By arrival: a time, or how long ago"),
    "until": text("By arrival: a time, or how long ago"),
    "last": flag("Begin with each topic's latest message"),
    "state_until": whole("From the answer to an earlier /open with last", minimum=0),
}
_GROUP_SETTINGS = {
    "seq": or_null(whole("Where it starts; by default at the oldest message")),
    **_SELECTION,
    "attempts": whole("How often a job is given out", minimum=1, default=5),
    "ordered": flag("One job of each topic at a time", default=False),
    "dead": text("The queue for jobs that have failed; by default {queue}.dead"),
}
_LEASE = {"seq": _SEQ, "attempt": whole("The job's _attempt", minimum=1)}
_POSITIONS = mapping(fields({"seq": whole(), "lag": whole()}), "By queue")
_COLUMNS = array(or_null(number()), "For each column, or null without a sample")

SCHEMAS: dict[str, Part] = {
    "Message": fields(
        {"seq": _SEQ, "type": text(), "queue": text()},
        {**_CONTENT, "sender": text(), "_arrival": text("When the server took it, if that was asked for")},
    ),
    "NewMessage": fields(
        {"type": text(examples=["MSG"]), "queue": text(examples=["quakes"])}, {**_CONTENT, "seq": _SEQ}
    ),
    "Notice": fields(
        {"type": text(enum=["HEARTBEAT", "EOF", "GAP", "ERROR", "POSITION"])},
        {"gap": fields({"queue": text(), "seq": _SEQ, "endseq": _SEQ}), "error": text()},
    ),
    "Batch": mapping({"anyOf": [ref("Message"), ref("Notice")]}, 'With the keys "0", "1" and so on'),
    "Stored": fields(
        {"queue": text(), "seq": or_null(whole("Of the first message")), "count": whole()},
        {"warning": text("The body was probably meant otherwise")},
    ),
    "QueueOptions": fields({}, _QUEUE_OPTIONS),
    "SessionOptions": fields(
        {},
        {
            "cid": text("The client's id. A session gets no message that was sent under it."),
            "heartbeat": number("Seconds of silence before one", minimum=0),
            "recv_limit": whole("About the most KB in an answer to /recv", minimum=0, default=1024),
            "gaps": flag("Tell of messages that retention has taken"),
            "keep_sender": flag("Keep the sender of what is sent; for an admin"),
            "arrival": flag("Add _arrival to each message"),
            "warnings": flag("Say if a queue will probably send nothing"),
            "queue": mapping(ref("QueueOptions"), "By name"),
            "pattern": fields({"queues": array(text())}, {**_QUEUE_OPTIONS, "resumed": flag()}),
        },
    ),
    "Session": fields(
        {
            "sid": text(),
            "cid": text(),
            "queue": mapping(fields({"seq": or_null(whole("Where reading starts")), "error": or_null(text())})),
        }
    ),
    "Queue": fields(
        {
            "startseq": _SEQ,
            "endseq": whole("The next number"),
            **_TIMES,
            "count": whole(),
            "size": whole("In bytes"),
            "first_arrival": or_null(text()),
            "arrival": or_null(text("Of the last message")),
            "readers": whole("On this server"),
        },
        {"topics": mapping(fields(_TIMES)), "topic": mapping(fields(_TIMES), "The same as topics")},
    ),
    "Status": fields(
        {
            "session": mapping(fields({"cid": text(), "address": text(), "queue": _POSITIONS}), "By sid"),
            "readers": array(fields({"interface": text(), "address": text(), "queue": _POSITIONS})),
        }
    ),
    "Features": fields(
        {"software": text(), **dict.fromkeys(("functions", "capabilities", "extensions"), array(text()))}
    ),
    "GroupSettings": fields({}, _GROUP_SETTINGS) | {"additionalProperties": False},
    "Group": fields(
        {
            "queue": text(),
            "group": text(),
            **dict.fromkeys(("position", "lag", "leases", "done", "dead", "lost"), whole(minimum=0)),
            "settings": ref("GroupSettings"),
        },
        {"problem": text("Why failed jobs are not in the dead queue yet")},
    ),
    "Job": {"allOf": [ref("Message"), fields({"_attempt": whole("How often it has been given out", minimum=1)})]},
    "Nack": fields(_LEASE, {"delay": number("Seconds before it comes again", minimum=0)}),
    "Extension": fields(_LEASE, {"lease": number("Seconds from now", exclusiveMinimum=0)}),
    "Picture": fields(
        {
            "starttime": text(),
            "endtime": text(),
            "latest": or_null(text("The end of the newest record")),
            "traces": array(
                fields(
                    {
                        "topic": text(),
                        "rate": number(),
                        "samples": whole(),
                        "low": _COLUMNS,
                        "high": _COLUMNS,
                        "gaps": array(array(text(), "A start and an end")),
                    }
                )
            ),
            "more_topics": flag(),
            "damaged": array(fields({"seq": _SEQ, "topic": text(), **_TIMES, "error": text()})),
            "damaged_count": whole(),
        }
    ),
    "RecordHeader": fields(
        {"seq": _SEQ},
        {
            **dict.fromkeys(("id", "starttime", "endtime", "encoding", "error"), text()),
            **dict.fromkeys(("samples", "version", "length"), whole()),
            "rate": number(),
        },
    ),
}
