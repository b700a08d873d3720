"""The JSON of HMB's routes."""

from busserver.web import schemas
from busserver.web.schemas import Named, array, fields, flag, mapping, number, or_null, text, whole

_QUEUE_OPTIONS = {
    "seq": whole("Where to start; -1 is the next message, and -2 the latest", default=-1),
    "endseq": whole("The last number wanted"),
    **schemas.SELECTION,
    **schemas.TIMES,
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
_POSITIONS = mapping(fields({"seq": whole(), "lag": whole()}), "By queue")

NEW_MESSAGE = Named(
    "NewMessage",
    fields(
        {"type": text(examples=["MSG"]), "queue": text(examples=["quakes"])}, {**schemas.CONTENT, "seq": schemas.SEQ}
    ),
)
BATCH = Named("Batch", mapping({"anyOf": [schemas.MESSAGE, schemas.NOTICE]}, 'With the keys "0", "1" and so on'))
QUEUE_OPTIONS = Named("QueueOptions", fields({}, _QUEUE_OPTIONS))
SESSION_OPTIONS = Named(
    "SessionOptions",
    fields(
        {},
        {
            "cid": text("The client's id. A session gets no message that was sent under it."),
            "heartbeat": number("Seconds of silence before one", minimum=0),
            "recv_limit": whole("About the most KB in an answer to /recv", minimum=0, default=1024),
            "gaps": flag("Tell of messages that retention has taken"),
            "keep_sender": flag("Keep the sender of what is sent; for an admin"),
            "arrival": flag("Add _arrival to each message"),
            "warnings": flag("Say if a queue will probably send nothing"),
            "replaces": text("The sid of a session of the caller's, which is closed"),
            "queue": mapping(QUEUE_OPTIONS, "By name"),
            "pattern": fields({"queues": array(text())}, {**_QUEUE_OPTIONS, "resumed": flag()}),
        },
    ),
)
SESSION = Named(
    "Session",
    fields(
        {
            "sid": text(),
            "cid": text(),
            "queue": mapping(fields({"seq": or_null(whole("Where reading starts")), "error": or_null(text())})),
        }
    ),
)
QUEUE = Named(
    "Queue",
    fields(
        {
            "startseq": schemas.SEQ,
            "endseq": whole("The next number"),
            **schemas.TIMES,
            "count": whole(),
            "size": whole("In bytes"),
            "first_arrival": or_null(text()),
            "arrival": or_null(text("Of the last message")),
            "readers": whole("On this server"),
        },
        {
            "topics": mapping(fields(schemas.TIMES)),
            "topic": mapping(fields(schemas.TIMES), "The same as topics"),
            "skips": array(fields({"seq": whole(), "endseq": whole()}), "Numbers that restores have left unused"),
            "floor": whole("Retention has taken messages, and has passed every number below this"),
            "fills": whole("It rises whenever a hole is filled"),
            "refilling": flag("It is a restored mirror's, and its relay has yet to make it good"),
        },
    ),
)
STATUS = Named(
    "Status",
    fields(
        {
            "session": mapping(fields({"cid": text(), "address": text(), "queue": _POSITIONS}), "By sid"),
            "readers": array(fields({"interface": text(), "address": text(), "queue": _POSITIONS})),
        }
    ),
)
FEATURES = Named(
    "Features",
    fields({"software": text(), **dict.fromkeys(("functions", "capabilities", "extensions"), array(text()))}),
)
