"""The JSON of the waveform routes."""

from busserver.web.schemas import SEQ, TIMES, Named, array, fields, flag, number, or_null, text, whole

_COLUMNS = array(or_null(number()), "For each column, or null without a sample")

PICTURE = Named(
    "Picture",
    fields(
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
            "damaged": array(fields({"seq": SEQ, "topic": text(), **TIMES, "error": text()})),
            "damaged_count": whole(),
        }
    ),
)
RECORD_HEADER = Named(
    "RecordHeader",
    fields(
        {"seq": SEQ},
        {
            **dict.fromkeys(("id", "starttime", "endtime", "encoding", "error"), text()),
            **dict.fromkeys(("samples", "version", "length"), whole()),
            "rate": number(),
        },
    ),
)
