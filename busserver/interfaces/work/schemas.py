"""The JSON of the work groups' routes."""

from busserver.web.schemas import MESSAGE, SELECTION, SEQ, Named, fields, flag, number, or_null, text, whole

_GROUP_SETTINGS = {
    "seq": or_null(whole("Where it starts; by default at the oldest message")),
    **SELECTION,
    "attempts": whole("How often a job is given out", minimum=1, default=5),
    "ordered": flag("One job of each topic at a time", default=False),
    "dead": text("The queue for jobs that have failed; by default {queue}.dead"),
}
_LEASE = {"seq": SEQ, "attempt": whole("The job's _attempt", minimum=1)}

GROUP_SETTINGS = Named("GroupSettings", fields({}, _GROUP_SETTINGS) | {"additionalProperties": False})
GROUP = Named(
    "Group",
    fields(
        {
            "queue": text(),
            "group": text(),
            **dict.fromkeys(("position", "lag", "leases", "done", "dead", "lost"), whole(minimum=0)),
            "settings": GROUP_SETTINGS,
        },
        {"problem": text("Why failed jobs are not in the dead queue yet")},
    ),
)
JOB = Named("Job", {"allOf": [MESSAGE, fields({"_attempt": whole("How often it has been given out", minimum=1)})]})
NACK = Named("Nack", fields(_LEASE, {"delay": number("Seconds before it comes again", minimum=0)}))
EXTENSION = Named("Extension", fields(_LEASE, {"lease": number("Seconds from now", exclusiveMinimum=0)}))
