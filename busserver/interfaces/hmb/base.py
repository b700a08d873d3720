"""What HMB's handlers share."""

from busserver.core.messages.bsonio import looks_like_bson
from busserver.web.handler import Handler
from busserver.web.upload import Upload, is_json

from .sessions import Sessions


class SessionHandler(Handler):
    """A route that uses the interface's sessions."""

    sessions: Sessions


class SessionUpload(SessionHandler, Upload):
    """One that takes a body, in JSON or BSON."""

    def is_bson(self, body: bytes) -> bool:
        media, self.charset = self.content_type()
        return not is_json(media) and (media.endswith("bson") or looks_like_bson(body))
