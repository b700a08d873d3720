"""The JSON of the one-liners."""

from busserver.web.schemas import Named, fields, or_null, text, whole

STORED = Named(
    "Stored",
    fields(
        {"queue": text(), "seq": or_null(whole("Of the first message")), "count": whole()},
        {"warning": text("The body was probably meant otherwise")},
    ),
)
